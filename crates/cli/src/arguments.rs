//! Every command and flag.

use std::{ops::RangeInclusive, path::PathBuf, str::FromStr, time::Duration};

use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use dbqs_client::BlobId;
use dbqs_config::{Address, Admission, BadField, Policy, Roles, check_name};
use dbqs_node::folder::PublicKeys;

use crate::exit::Exit;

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
    #[arg(long, global = true, env = "DBQS_PROFILE", value_name = "FILE")]
    pub profile: Option<PathBuf>,
    /// How long to wait for a quorum
    #[arg(long, global = true, default_value = "30s", value_parser = timeout, value_name = "TIME")]
    pub timeout: Duration,
    /// Another server to ask for the configuration
    #[arg(long = "seed", global = true, value_name = "HOST:PORT")]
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

#[derive(Subcommand)]
pub enum Command {
    /// Run a cluster on this machine, to try dbqs out
    Dev(Dev),
    /// Create a cluster: its authority, a first profile, and a folder for each server
    Init(Init),
    /// Run one server
    Node {
        /// The server's folder
        folder: PathBuf,
        /// For `dbqs dev`, whose servers must not outlive it
        #[arg(long, hide = true)]
        until_stdin_closes: bool,
    },
    #[command(flatten)]
    Objects(ObjectCommand),
    /// Serve the account's buckets over the S3 protocol
    S3(Gateway),
    /// Change the cluster's servers, accounts or policy
    Admin(Admin),
    /// Make the keys of a server or an account, and print what the authority needs of them
    Keygen {
        /// A new or empty folder for the secret keys
        #[arg(default_value = "keys")]
        folder: PathBuf,
    },
    /// Send a request that `admin --sign-only` has printed
    Submit {
        #[arg(default_value = "-")]
        file: PathBuf,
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
    /// Check the configuration, and ask every server how it is doing
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
pub enum ObjectCommand {
    /// Store a file, standard input, or a folder
    #[command(after_help = "\
Examples:
  dbqs put photos/cat.jpg cat.jpg
  tar c notes | dbqs put backups/notes.tar
  dbqs put -r photos/2026 ~/Pictures")]
    Put {
        #[arg(value_name = "BUCKET/KEY")]
        object: Prefix,
        #[arg(default_value = "-")]
        file: PathBuf,
        /// Store every file in the folder, under KEY as a prefix
        #[arg(short, long)]
        recursive: bool,
    },
    /// Read an object into a file or to standard output, or many into a folder
    #[command(after_help = "\
Examples:
  dbqs get photos/cat.jpg cat.jpg
  dbqs get backups/notes.tar --range 0-511
  dbqs get -r photos/2026 restored")]
    Get {
        #[arg(value_name = "BUCKET/KEY")]
        object: Prefix,
        #[arg(default_value = "-")]
        file: PathBuf,
        /// Read every object under KEY as a prefix into the folder
        #[arg(short, long)]
        recursive: bool,
        /// Only the bytes from A to B, both included; `A-` is up to the end
        #[arg(long, value_name = "A-B", value_parser = range, conflicts_with = "recursive")]
        range: Option<RangeInclusive<u64>>,
    },
    /// List the keys that begin with a prefix, or the buckets
    Ls {
        #[arg(value_name = "BUCKET[/PREFIX]")]
        prefix: Option<Prefix>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Let another account read a bucket, or take up such an offer
    #[command(after_help = "\
Examples:
  dbqs share photos --with partner          prints a token
  dbqs share --import TOKEN --as theirs     as the partner")]
    Share {
        #[arg(required_unless_present = "import", conflicts_with = "import", requires = "with")]
        bucket: Option<String>,
        /// The account that may read
        #[arg(long, value_name = "ACCOUNT", requires = "bucket")]
        with: Option<String>,
        /// A token that was made for this account
        #[arg(long, value_name = "TOKEN", requires = "name")]
        import: Option<String>,
        /// The name that the bucket gets here
        #[arg(long = "as", value_name = "BUCKET", requires = "import")]
        name: Option<String>,
    },
    /// Delete an object
    Rm {
        #[arg(value_name = "BUCKET/KEY")]
        object: ObjectPath,
    },
    /// Show an object's size, version and metadata
    Stat {
        #[arg(value_name = "BUCKET/KEY")]
        object: ObjectPath,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Store and read blobs: permanent, not encrypted, and named by their hash
    #[command(subcommand)]
    Blob(BlobCommand),
    /// Show which servers hold a key, and what each has
    Locate {
        #[arg(value_name = "BUCKET/KEY")]
        object: ObjectPath,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
pub enum BlobCommand {
    /// Store a file, or standard input, and print its id
    Put {
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Read a blob into a file, or to standard output
    Get {
        id: BlobId,
        #[arg(default_value = "-")]
        file: PathBuf,
    },
}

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
#[command(after_help = "\
Example:
  DBQS_S3_ACCESS_KEY=... DBQS_S3_SECRET_KEY=... dbqs s3 --listen 127.0.0.1:9000")]
pub struct Gateway {
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "HOST:PORT")]
    pub listen: String,
    /// Keys in the format of ~/.aws/credentials [default: DBQS_S3_ACCESS_KEY and DBQS_S3_SECRET_KEY]
    #[arg(long, value_name = "FILE")]
    pub credentials: Option<PathBuf>,
    /// Take the host BUCKET.DOMAIN to name a bucket
    #[arg(long = "domain", value_name = "DOMAIN")]
    pub domains: Vec<String>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// For a parent that the gateway must not outlive
    #[arg(long, hide = true)]
    pub until_stdin_closes: bool,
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

#[derive(Args)]
pub struct Dev {
    /// Where the cluster keeps its data between runs
    #[arg(long, default_value = "./dbqs-dev")]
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

#[derive(Clone)]
pub struct ObjectPath {
    pub bucket: String,
    pub key: String,
}

/// A bucket, with a key or the start of one if a slash follows it.
#[derive(Clone)]
pub struct Prefix {
    pub bucket: String,
    pub key: Option<String>,
}

#[derive(Clone)]
pub struct ServerSpec {
    pub name: String,
    pub address: String,
    pub zone: Option<String>,
    pub weight: u16,
    pub roles: Roles,
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
    let parsed = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    parsed.ok_or("expected a duration such as 500ms, 30s or 5m")
}

fn range(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let parsed = text.split_once('-').and_then(|(first, last)| {
        Some(first.parse().ok()?..=if last.is_empty() { u64::MAX } else { last.parse().ok()? })
    });
    parsed.filter(|range| !range.is_empty()).ok_or("expected A-B, with A no greater than B")
}

pub fn setting(text: &str) -> Result<String, dbqs_config::PolicyError> {
    Policy::default().set(text).map(|()| text.into())
}

pub fn name(text: &str) -> Result<String, BadField> {
    check_name(text).map(|()| text.into())
}

pub fn weight(text: &str) -> Result<u16, BadField> {
    let weight = text.parse().ok().filter(|it| (1..=Admission::MAX_WEIGHT).contains(it));
    weight.ok_or_else(|| BadField::Weight(text.into()))
}

impl FromStr for Prefix {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (bucket, key) =
            text.split_once('/').map_or((text, None), |(bucket, key)| (bucket, Some(key)));
        Ok(Self { bucket: bucket.into(), key: key.map(String::from) })
    }
}

impl Prefix {
    pub fn into_object(self) -> Result<ObjectPath, Exit> {
        let missing = || {
            Exit::Usage(format!(
                "{:?} names no object: write a bucket, a slash and a key",
                self.bucket
            ))
        };
        Ok(ObjectPath { key: self.key.ok_or_else(missing)?, bucket: self.bucket })
    }

    /// What the keys in this folder begin with.
    pub fn folder(&self) -> String {
        match self.key.as_deref().unwrap_or_default() {
            key if key.is_empty() || key.ends_with('/') => key.into(),
            key => format!("{key}/"),
        }
    }
}

impl FromStr for ObjectPath {
    type Err = Exit;

    fn from_str(text: &str) -> Result<Self, Exit> {
        let Ok(prefix) = text.parse::<Prefix>();
        prefix.into_object()
    }
}

impl std::fmt::Display for ObjectPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.bucket, crate::output::printable(&self.key))
    }
}

impl ServerSpec {
    pub fn new(name: String, address: String) -> Self {
        Self { name, address, zone: None, weight: 1, roles: Roles::ALL }
    }
}

impl FromStr for ServerSpec {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let mut parts = text.split(',').map(|part| {
            let pair = part.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
            pair.ok_or_else(|| {
                anyhow::anyhow!("write NAME=HOST:PORT[,zone=Z][,weight=W][,roles=R]")
            })
        });
        let (server, address) = parts.next().transpose()?.unwrap_or_default();
        let mut spec = Self::new(name(server)?, address.parse::<Address>()?.into());
        for part in parts {
            match part? {
                ("zone", zone) => spec.zone = Some(name(zone)?),
                ("weight", text) => spec.weight = weight(text)?,
                ("roles", roles) => spec.roles = roles.parse()?,
                (other, _) => anyhow::bail!("{other:?} is none of zone, weight and roles"),
            }
        }
        Ok(spec)
    }
}
