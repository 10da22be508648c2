//! The authority's commands.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use dbqs_config::{Address, Roles};
use dbqs_crypto::PublicKey;
use dbqs_node::folder::PublicKeys;

use super::{
    keys::KeyScope,
    values::{Quota, name, path, public_key, quota, server_address, setting, weight},
};

#[derive(Args)]
#[command(after_help = "\
Examples:
  dbqs admin --authority cluster/authority add n5 --address e.example.org:7400 --out n5
  dbqs admin --authority cluster/authority remove n2
  dbqs admin --authority cluster/authority set byzantine=2 ms_faults=2")]
pub struct Admin {
    /// The authority's folder, which `dbqs init`, `found` or `keygen` made
    #[arg(long, global = true, env = "DBQS_AUTHORITY", value_name = "FOLDER", value_parser = path())]
    pub authority: Option<PathBuf>,
    /// Stay off the network, and print the signed request for `dbqs cosign` or `submit`
    #[arg(long, global = true)]
    pub sign_only: bool,
    /// For how many epochs the request can be submitted
    #[arg(long, global = true, default_value_t = 1000, value_name = "EPOCHS")]
    pub valid_for: u32,
    /// Print the outcome as JSON, and all else to standard error
    #[arg(long, global = true, conflicts_with = "sign_only")]
    pub json: bool,
    /// Return only once no server is joining, syncing or retiring; exit with 4 after --timeout without progress
    #[arg(long, global = true, conflicts_with = "sign_only")]
    pub wait: bool,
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
    /// Change a server's weight or zone. Data moves to match
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Place {
        name: String,
        /// How much it stores, relative to the others
        #[arg(long, value_parser = weight, group = "change")]
        weight: Option<u16>,
        #[arg(long, value_parser = self::name, group = "change", conflicts_with = "no_zone")]
        zone: Option<String>,
        /// Take it out of its zone
        #[arg(long, group = "change")]
        no_zone: bool,
        /// Even if the servers report that the data would not fit
        #[arg(long)]
        force: bool,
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
    /// Shut an account out at once, and give up its records after revoke_grace
    Revoke {
        name: String,
        /// Give up its blobs too, but for those of level 1 and those that another account has stored
        #[arg(long, conflicts_with = "undo")]
        blobs: bool,
        /// Let it back in, while revoke_grace lasts
        #[arg(long)]
        undo: bool,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Limit what an account may store
    Quota {
        account: String,
        /// Such as 500MiB or "2 TB", or none
        #[arg(value_parser = quota)]
        size: Quota,
    },
    /// Add or retire a key of an account that cannot do so itself
    #[command(subcommand)]
    Key(AdminKeyCommand),
    /// Hand the cluster to a set of keys, of which so many must sign each change
    Authority {
        #[arg(long, value_name = "M")]
        need: u8,
        /// What `dbqs keygen` printed for each holder
        #[arg(long = "public-key", value_name = "KEY", required = true, num_args = 1.., value_parser = public_key)]
        public_keys: Vec<PublicKey>,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Have servers make a new cluster key together, so that all earlier key shares are worthless
    Rekey {
        /// A server that is to have no part in it
        #[arg(long, value_name = "NAME")]
        without: Vec<String>,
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

#[derive(Subcommand)]
pub enum AdminKeyCommand {
    /// Add a key. The limit on an account's keys does not apply
    #[command(after_help = "\
Examples:
  dbqs admin key add archive second --from stolen.toml --out second.toml
  dbqs admin key add archive second --public-key KEY      from `dbqs key create --offline`")]
    Add {
        account: String,
        #[arg(value_parser = name)]
        name: String,
        #[command(flatten)]
        scope: KeyScope,
        /// What `dbqs key create --offline` printed, so that the authority never sees a secret
        #[arg(long, value_name = "KEY", value_parser = public_key, required_unless_present = "out")]
        public_key: Option<PublicKey>,
        /// The new profile
        #[arg(long, value_name = "PROFILE", value_parser = path(), conflicts_with = "public_key")]
        out: Option<PathBuf>,
        /// A profile of the account, even a retired one, for its encryption keys [default: the one in use]
        #[arg(long, value_name = "PROFILE", value_parser = path(), requires = "out")]
        from: Option<PathBuf>,
    },
    /// Retire a key
    Retire { account: String, name: String },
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
