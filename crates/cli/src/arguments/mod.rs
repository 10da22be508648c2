//! Every command and flag.

mod admin;
mod founding;
mod keys;
mod objects;
mod register;
mod values;
mod versions;

use std::{path::PathBuf, time::Duration};

pub use admin::{Admin, AdminCommand, AdminKeyCommand, NewFolder, Recover};
use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use dbqs_config::Address;
pub use founding::FoundCommand;
pub use keys::KeyCommand;
pub use objects::{BlobCommand, ObjectCommand, Place, Sync};
pub use register::{RegisterCommand, Tolerance};
pub use values::{ObjectPath, Prefix, ServerSpec, setting};
pub use versions::{BucketCommand, Setting, VersionCommand};

use self::values::{path, server_address, timeout};

/// An object store that stays correct when some of its servers lie
#[derive(Parser)]
#[command(name = "dbqs", version, after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

const EXAMPLES: &str = "\
Examples:
  dbqs dev                              a cluster on this machine
  dbqs put photos/cat.jpg cat.jpg       store a file
  dbqs get photos/cat.jpg copy.jpg      read it back
  dbqs status                           see how the servers are doing

Exit codes: 0 done, 1 refused or failed, 2 wrong usage, 3 not found,
4 no quorum or no fresh configuration in time (a write may or may not have happened)";

#[derive(Args)]
#[command(next_help_heading = "Options for all commands")]
pub struct Global {
    /// The account's profile [default: ./dbqs-dev/client.toml, then ~/.config/dbqs/client.toml]
    #[arg(long, global = true, env = "DBQS_PROFILE", value_name = "FILE", value_parser = path())]
    pub profile: Option<PathBuf>,
    /// How long to wait for a quorum without progress
    #[arg(long, global = true, default_value = "30s", value_parser = timeout, value_name = "TIME")]
    pub timeout: Duration,
    /// Another server to ask for the configuration
    #[arg(long = "seed", global = true, value_name = "HOST:PORT", value_parser = server_address)]
    pub seeds: Vec<Address>,
    /// How log lines are written; RUST_LOG chooses which
    #[arg(long, global = true, default_value = "text", value_name = "FORMAT")]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Probe {
    /// A server runs
    Running,
    /// A server is a member, and ready for all its ranges
    Ready,
    /// A gateway without TLS runs
    S3,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a cluster on this machine, to try dbqs out
    Dev(Dev),
    /// Create a cluster: its authority, a first profile, and a folder for each server
    Init(Init),
    /// Create a cluster among several sites, none of which sees another's secrets
    #[command(subcommand)]
    Found(FoundCommand),
    /// Run one server
    #[command(after_help = "Example:\n  dbqs node cluster/n1")]
    Node {
        /// The server's folder
        folder: PathBuf,
        /// For `dbqs dev`, whose servers must not outlive it
        #[arg(long, hide = true)]
        until_stdin_closes: bool,
    },
    #[command(flatten)]
    Objects(ObjectCommand),
    /// Make, list and retire the account's keys
    #[command(subcommand)]
    Key(KeyCommand),
    /// Show the profile's account, key and rights
    Whoami {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Serve the account's buckets over the S3 protocol
    S3(Gateway),
    /// Change the cluster's servers, accounts or policy
    Admin(Admin),
    /// Make the keys of a server, an account or a holder of the authority, and print what the authority needs of them
    Keygen {
        /// A new or empty folder for the secret keys
        #[arg(default_value = "keys")]
        folder: PathBuf,
        /// For a holder of the authority: protect the key with a passphrase
        #[arg(long)]
        passphrase: bool,
    },
    /// Set or change the passphrase of an authority's key
    #[command(after_help = "\
It asks on the terminal, unless DBQS_PASSPHRASE has the present one and DBQS_NEW_PASSPHRASE the new.")]
    Passphrase {
        /// The authority's folder
        folder: PathBuf,
        /// Store the key without one
        #[arg(long)]
        remove: bool,
    },
    /// Show a request in words, and print it with one more signature
    #[command(after_help = "\
Example:
  dbqs admin --authority mine --sign-only set crash=1 > request
  dbqs cosign --authority yours request > signed
  dbqs submit signed")]
    Cosign {
        /// The folder of one of the authority's keys
        #[arg(long, env = "DBQS_AUTHORITY", value_name = "FOLDER", value_parser = path())]
        authority: PathBuf,
        #[arg(default_value = "-", value_name = "REQUEST")]
        file: PathBuf,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Send a request that `admin --sign-only` or `cosign` has printed
    Submit {
        #[arg(default_value = "-")]
        file: PathBuf,
        /// Change the policy even if the servers report too little room for the result
        #[arg(long)]
        force: bool,
    },
    /// Verify and show the history of epochs
    Epochs {
        /// Go on to show each new epoch
        #[arg(long)]
        follow: bool,
        /// Print a JSON array, or with --follow one object a line
        #[arg(long)]
        json: bool,
    },
    /// Look for what is wrong with the cluster, and say how to mend it; exit with 1 on a problem
    #[command(after_help = "Example:\n  dbqs doctor --profile cluster/client.toml")]
    Doctor {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Ask a server's or a gateway's HTTP port, and exit with 0 if it is well
    #[command(after_help = "Example:\n  dbqs healthcheck ready 127.0.0.1:7401")]
    Healthcheck {
        probe: Probe,
        #[arg(value_name = "HOST:PORT")]
        address: Address,
    },
    /// One small replicated variable, with no membership service
    #[command(subcommand)]
    Register(RegisterCommand),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  dbqs completions bash > ~/.local/share/bash-completion/completions/dbqs"
    )]
    Completions { shell: clap_complete::Shell },
    /// Check the configuration, and ask every server how it is doing
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
#[command(after_help = "\
Example:
  DBQS_S3_ACCESS_KEY=... DBQS_S3_SECRET_KEY=... dbqs s3 --listen 127.0.0.1:9000")]
pub struct Gateway {
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "HOST:PORT")]
    pub listen: String,
    /// Keys in the format of ~/.aws/credentials, each perhaps with a dbqs_profile [default: DBQS_S3_ACCESS_KEY and DBQS_S3_SECRET_KEY]
    #[arg(long, value_parser = path(), value_name = "FILE")]
    pub credentials: Option<PathBuf>,
    /// Take the host BUCKET.DOMAIN to name a bucket
    #[arg(long = "domain", value_name = "DOMAIN")]
    pub domains: Vec<String>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_parser = path(), value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_parser = path(), value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Honour public ACLs and policies, in the buckets of the first access key
    #[arg(long)]
    pub allow_public: bool,
    /// Serve /metrics here
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<String>,
    /// Append a line of JSON for each request to this file, or with `-` to standard output
    #[arg(long, value_parser = path(), value_name = "FILE")]
    pub access_log: Option<PathBuf>,
    /// For a parent that the gateway must not outlive
    #[arg(long, hide = true)]
    pub until_stdin_closes: bool,
}

#[derive(Args)]
pub struct Dev {
    /// Where the cluster keeps its data between runs
    #[arg(long, default_value = "./dbqs-dev", value_parser = path())]
    pub dir: PathBuf,
    /// How many servers a new cluster has [default: 5]
    #[arg(long, value_parser = value_parser!(u16).range(1..=64))]
    pub nodes: Option<u16>,
    /// In a new cluster, S3 is at this port, and server i at this port plus i [default: 7400]
    #[arg(long)]
    pub port: Option<u16>,
}

#[derive(Args)]
#[command(after_help = "\
Examples:
  dbqs init cluster --local 4
  dbqs init cluster --server a=a.example.org:7400,zone=north --server b=[2001:db8::2]:7400 ...")]
pub struct Init {
    /// A new or empty folder
    pub dir: PathBuf,
    /// Make N servers on loopback, named n1 to nN
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    #[arg(required_unless_present = "servers", conflicts_with = "servers")]
    pub local: Option<u16>,
    /// With --local, server i listens on this port plus i
    #[arg(long, default_value_t = DEFAULT_PORT, conflicts_with = "servers")]
    pub port: u16,
    /// A server: NAME=HOST:PORT[,zone=Z][,weight=W][,roles=storage+membership]
    #[arg(long = "server", value_name = "SERVER")]
    pub servers: Vec<ServerSpec>,
    /// A policy setting, such as byzantine=2
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    pub settings: Vec<String>,
}

pub const DEFAULT_PORT: u16 = 7400;
