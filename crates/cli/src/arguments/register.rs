//! The commands for registers.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use dbqs_register_runtime::administration::Place;
use dbqs_registers::design::{Design, Protocol};

use super::values::{name, server_address};

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  dbqs register plan --byzantine 1
  dbqs register init flag --protocol u-masking --local 5
  dbqs register serve flag/n1
  dbqs register write on --profile flag/client.toml
  dbqs register reconfigure --profile flag/administrator.toml --add n6=127.0.0.1:7506 --remove n1")]
pub enum RegisterCommand {
    /// Show what each protocol needs to tolerate these faults, and what it gives
    Plan {
        #[command(flatten)]
        tolerance: Tolerance,
        /// For this many servers [default: the fewest that will do]
        #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
        servers: Option<u16>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Create a register: two profiles, and a folder for each server
    Init {
        /// A new or empty folder
        dir: PathBuf,
        /// One of those that `plan` lists
        #[arg(long)]
        protocol: Protocol,
        /// Make N servers on loopback, named n1 to nN
        #[arg(
            long,
            value_name = "N",
            required_unless_present = "servers",
            conflicts_with = "servers"
        )]
        local: Option<u16>,
        /// With --local, server i listens on this port plus i
        #[arg(long, default_value_t = 7500, conflicts_with = "servers")]
        port: u16,
        #[arg(long = "server", value_name = "NAME=HOST:PORT", value_parser = place)]
        servers: Vec<Place>,
        /// A server that only tells clients of the newest view
        #[arg(long = "publisher", value_name = "NAME=HOST:PORT", value_parser = place)]
        publishers: Vec<Place>,
        #[command(flatten)]
        tolerance: Tolerance,
    },
    /// Run one server
    Serve {
        /// The server's folder
        folder: PathBuf,
        /// For a parent that the server must not outlive
        #[arg(long, hide = true)]
        until_stdin_closes: bool,
    },
    /// Print the value, with the register's client.toml as --profile
    Read,
    /// Store a value, with the register's client.toml as --profile
    Write {
        /// [default: standard input]
        value: Option<String>,
    },
    /// Change the servers or the faults tolerated, with administrator.toml as --profile
    Reconfigure {
        /// Writes its folder beside the profile, and waits until it has been started
        #[arg(long, value_name = "NAME=HOST:PORT", value_parser = place)]
        add: Vec<Place>,
        #[arg(long, value_name = "NAME")]
        remove: Vec<String>,
        #[arg(long, value_name = "B")]
        byzantine: Option<u8>,
        #[arg(long, value_name = "F")]
        crash: Option<u8>,
        #[arg(long, value_name = "M")]
        spread: Option<u8>,
    },
}

#[derive(Args)]
#[command(next_help_heading = "What to tolerate")]
pub struct Tolerance {
    /// Servers that may lie [default: 1, and for the protocol crash 0]
    #[arg(long, value_name = "B")]
    byzantine: Option<u8>,
    /// Further servers that may crash [default: 0, and for the protocol crash 1]
    #[arg(long, value_name = "F")]
    crash: Option<u8>,
    /// Over views: how many changes are made before the value must be copied
    #[arg(long, value_name = "M", default_value_t = 0)]
    spread: u8,
    /// With a threshold: the lowest that it can be set to [default: B]
    #[arg(long, value_name = "B")]
    min_byzantine: Option<u8>,
    /// With a threshold: the highest that it can be set to [default: B]
    #[arg(long, value_name = "B")]
    max_byzantine: Option<u8>,
    /// With a threshold: smaller quorums for reads, and larger ones for writes
    #[arg(long)]
    read_optimised: bool,
    /// For boost-fpp: the order of the projective plane [default: 2]
    #[arg(long, value_name = "Q")]
    plane_order: Option<u8>,
    /// For abcc: the share of the servers that may change within one message delay [default: one server]
    #[arg(long, value_name = "A")]
    churn_rate: Option<f64>,
}

impl Tolerance {
    pub fn design(&self, protocol: Protocol) -> Design {
        let (
            Self {
                spread,
                min_byzantine,
                max_byzantine,
                read_optimised,
                plane_order,
                churn_rate,
                ..
            },
            only_crashes,
        ) = (self, protocol.name == "crash");
        Design {
            byzantine: self.byzantine.unwrap_or((!only_crashes).into()),
            crash: self.crash.unwrap_or(only_crashes.into()),
            spread: *spread,
            min_byzantine: *min_byzantine,
            max_byzantine: *max_byzantine,
            read_optimised: *read_optimised,
            plane_order: *plane_order,
            churn_rate: *churn_rate,
        }
    }
}

fn place(text: &str) -> anyhow::Result<Place> {
    let (server, address) =
        text.split_once('=').ok_or_else(|| anyhow::anyhow!("write NAME=HOST:PORT"))?;
    Ok((name(server.trim())?, server_address(address).map_err(anyhow::Error::msg)?.into()))
}
