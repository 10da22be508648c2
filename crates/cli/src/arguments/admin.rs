//! The authority's commands.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use dbqs_config::{Address, Roles};
use dbqs_node::folder::PublicKeys;

use super::values::{name, path, server_address, setting, weight};

#[derive(Args)]
#[command(after_help = "\
Examples:
  dbqs admin --authority cluster/authority add n5 --address e.example.org:7400 --out n5
  dbqs admin --authority cluster/authority remove n2
  dbqs admin --authority cluster/authority set byzantine=2 ms_faults=2")]
pub struct Admin {
    /// The authority's folder, which `dbqs init` made
    #[arg(long, global = true, env = "DBQS_AUTHORITY", value_name = "FOLDER", value_parser = path())]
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
        #[arg(long, value_name = "HOST:PORT", value_parser = server_address)]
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
        #[arg(long, value_name = "HOST:PORT", value_parser = server_address)]
        address: Option<Address>,
        #[command(flatten)]
        folder: NewFolder,
    },
    /// After a disaster: give up the servers that do not answer, and go on with the survivors
    Recover(Recover),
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
        #[arg(value_name = "HOST:PORT", value_parser = server_address)]
        address: Address,
    },
    /// Add an account, and write its profile
    Grant {
        #[arg(value_parser = name)]
        name: String,
        /// The new profile
        #[arg(long, value_name = "PROFILE", value_parser = path())]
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
        /// Change the policy even if the servers report too little room for the result
        #[arg(long)]
        force: bool,
    },
    /// Move the cluster to the highest level, once every server, client and gateway runs this release
    Upgrade {
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct NewFolder {
    /// A new or empty folder for the server
    #[arg(long, value_name = "NEWDIR", value_parser = path())]
    pub out: PathBuf,
    /// What `dbqs keygen` printed, so that the authority never sees the secrets
    #[arg(long, value_name = "HEX")]
    pub public_key: Option<PublicKeys>,
}

#[derive(Args)]
#[command(after_help = "\
Examples:
  dbqs admin recover --dry-run              see what would be given up
  dbqs admin recover --lose n2 --lose n4    give up two servers that are gone for good
  dbqs admin recover --refound              the service answers, and cannot end an epoch")]
pub struct Recover {
    /// A server that is gone for good. Any other that does not answer is waited for, for a minute
    #[arg(long, value_name = "NAME")]
    pub lose: Vec<String>,
    /// Found the membership service again although it answers, if it cannot end an epoch
    #[arg(long)]
    pub refound: bool,
    /// Lowers the policy, if too few servers are left for it
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    pub settings: Vec<String>,
    /// Say what would be done, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask first
    #[arg(long)]
    pub yes: bool,
}
