//! The commands for an account's keys.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use dbqs_client::{KeyOptions, Rights};

use super::values::{name, path};

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Add a key to the account, and write its profile
    #[command(after_help = "\
Examples:
  dbqs key create backup --bucket backups --allow read,write --out backup.toml
  dbqs key create admin --allow read,write,delete,lock,purge,blobs,manage --out admin.toml")]
    Create {
        #[arg(value_parser = name)]
        name: String,
        /// The new profile
        #[arg(long, value_name = "PROFILE", value_parser = path())]
        out: PathBuf,
        #[command(flatten)]
        scope: KeyScope,
        /// Ask no server, and print the public key for `dbqs admin key add`. A retired profile will do
        #[arg(long)]
        offline: bool,
    },
    /// List the keys that the account has or had
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a key worthless. All that it has written stays
    Retire {
        name: String,
        /// Do not ask first, even if no other key can manage the account
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct KeyScope {
    /// A bucket that the key is for [default: all]
    #[arg(long = "bucket", value_name = "BUCKET", value_parser = name, value_delimiter = ',')]
    pub buckets: Vec<String>,
    /// Some of read,write,delete,lock,purge,blobs,manage [default: read,write,delete; for the authority, all]
    #[arg(long, value_name = "RIGHTS")]
    pub allow: Vec<Rights>,
}

impl KeyScope {
    /// `options` are the defaults.
    pub fn applied_to(self, mut options: KeyOptions) -> KeyOptions {
        if let Some(rights) = self.allow.into_iter().reduce(|all, more| all | more) {
            options = options.rights(rights);
        }
        self.buckets.into_iter().fold(options, KeyOptions::bucket)
    }
}
