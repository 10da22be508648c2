//! The authority's commands.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use dbqs_config::{Address, Roles};
use dbqs_node::folder::PublicKeys;

use super::values::{name, setting, weight};

#[derive(Args)]
#[command(after_help = "\
Examples:
  dbqs admin --authority cluster/authority add n5 --address e.example.org:7400 --out n5
  dbqs admin --authority cluster/authority remove n2
  dbqs admin --authority cluster/authority set byzantine=2 ms_faults=2")]
pub struct Admin {
    /// The authority's folder, which `dbqs init` made
    #[arg(long, global = true, env = "DBQS_AUTHORITY", value_name = "FOLDER")]
    pub authority: Option<PathBuf>,
    /// Stay off the network, and print the signed request for `dbqs submit`
    #[arg(long, global = true)]
    pub sign_only: bool,
    /// For how many epochs the request can be submitted
    #[arg(long, global = true, default_value_t = 1000, value_name = "EPOCHS")]
    pub valid_for: u32,
    #[command(subcommand)]
    pub command: AdminCommand,
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Add a server, and write its folder
    Add {
        #[arg(value_parser = name)]
        name: String,
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
        /// Servers that may fail or be taken over together share a zone
        #[arg(long, value_parser = name)]
        zone: Option<String>,
        /// Its share of the data, relative to the others
        #[arg(long, default_value = "1", value_parser = weight)]
        weight: u16,
        /// storage, membership or storage+membership
        #[arg(long, default_value = "storage+membership")]
        roles: Roles,
        #[command(flatten)]
        folder: NewFolder,
    },
    /// Remove a server. Leave it running until `dbqs status` says that it can be switched off
    Remove { name: String },
    /// Add a server that takes another's name, zone, weight and roles, and its place once it answers
    Replace {
        name: String,
        /// [default: the old server's]
        #[arg(long, value_name = "HOST:PORT")]
        address: Option<Address>,
        #[command(flatten)]
        folder: NewFolder,
    },
    /// After a disaster: give up the servers that do not answer, and go on with the survivors
    Recover {
        /// Lowers the policy, if too few servers are left for it
        #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
        settings: Vec<String>,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Stop waiting for a removed server that will never report back
    Dismiss {
        name: String,
        /// Do not ask first, even if the server still answers
        #[arg(long)]
        yes: bool,
    },
    /// Give a server a new address
    Readdress {
        name: String,
        #[arg(value_name = "HOST:PORT")]
        address: Address,
    },
    /// Add an account, and write its profile
    Grant {
        #[arg(value_parser = name)]
        name: String,
        /// The new profile
        #[arg(long, value_name = "PROFILE")]
        out: PathBuf,
        /// What `dbqs keygen` printed, so that the authority never sees the secret
        #[arg(long, value_name = "HEX")]
        public_key: Option<PublicKeys>,
    },
    /// Remove an account for good, and give up its records
    Revoke {
        name: String,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Change the policy
    Set {
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = setting)]
        settings: Vec<String>,
    },
}

#[derive(Args)]
pub struct NewFolder {
    /// A new or empty folder for the server
    #[arg(long, value_name = "NEWDIR")]
    pub out: PathBuf,
    /// What `dbqs keygen` printed, so that the authority never sees the secrets
    #[arg(long, value_name = "HEX")]
    pub public_key: Option<PublicKeys>,
}
