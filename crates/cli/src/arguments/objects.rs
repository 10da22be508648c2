//! The commands that store and read.

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use clap::{
    Args, Subcommand,
    builder::{OsStringValueParser, TypedValueParser},
};
use dbqs_client::{BlobId, Version};

use super::{
    values::{ObjectPath, Prefix, range},
    versions::{VersionCommand, period},
};

#[derive(Subcommand)]
pub enum ObjectCommand {
    /// Store a file, standard input, or a folder
    #[command(after_help = "\
Examples:
  dbqs put photos/cat.jpg cat.jpg
  tar c notes | dbqs put backups/notes.tar
  dbqs put -r photos/2026 ~/Pictures
  dbqs put releases/1.0.tar 1.0.tar --if-absent")]
    Put {
        #[arg(value_name = "BUCKET/KEY")]
        object: Prefix,
        #[arg(default_value = "-")]
        file: PathBuf,
        /// Store every file in the folder, under KEY as a prefix
        #[arg(short, long)]
        recursive: bool,
        /// Store the file that a link leads to, and not the link, even if that is outside the folder
        #[arg(long, requires = "recursive")]
        follow_links: bool,
        /// Only if the key has no value; otherwise exit with 5
        #[arg(long, conflicts_with_all = ["recursive", "if_version"])]
        if_absent: bool,
        /// Only if the key has this version, as `stat` shows it; otherwise exit with 5
        #[arg(long, value_name = "VERSION", conflicts_with = "recursive")]
        if_version: Option<Version>,
        /// Let nobody remove this version for so long, such as 30d; the bucket must have versioning on
        #[arg(long, value_name = "PERIOD", value_parser = period)]
        lock: Option<Duration>,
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
        /// This version, as `ls --versions` shows it
        #[arg(long, value_name = "VERSION", conflicts_with = "recursive")]
        version: Option<Version>,
    },
    /// List the keys that begin with a prefix, or the buckets
    Ls {
        #[arg(value_name = "BUCKET[/PREFIX]")]
        prefix: Option<Prefix>,
        /// Show each key's size and time
        #[arg(short, long)]
        long: bool,
        /// List every kept version, with its lock and the key that wrote it
        #[arg(long, requires = "prefix")]
        versions: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Let another account read a bucket, take that back, or take up such an offer
    #[command(after_help = "\
Examples:
  dbqs share photos --with partner          prints a token
  dbqs share --import TOKEN --as theirs     as the partner
  dbqs share --list
  dbqs share photos --with partner --revoke")]
    Share {
        #[arg(required_unless_present_any = ["import", "list"], conflicts_with_all = ["import", "list"], requires = "with")]
        bucket: Option<String>,
        /// The account that may read
        #[arg(long, value_name = "ACCOUNT", requires = "bucket")]
        with: Option<String>,
        /// Take the share back
        #[arg(long, requires = "with")]
        revoke: bool,
        /// List the buckets that this account shares
        #[arg(long, conflicts_with = "import")]
        list: bool,
        /// Print the list as JSON
        #[arg(long, requires = "list")]
        json: bool,
        /// A token that was made for this account
        // Several values, since a shell splits a token that mail has wrapped.
        #[arg(long, value_name = "TOKEN", requires = "name", num_args = 1.., action = clap::ArgAction::Set)]
        import: Option<Vec<String>>,
        /// The name that the bucket gets here
        #[arg(long = "as", value_name = "BUCKET", requires = "import")]
        name: Option<String>,
    },
    /// Delete an object, or all that is in a folder
    #[command(after_help = "\
Examples:
  dbqs rm photos/cat.jpg
  dbqs rm -r photos/2025 --dry-run")]
    Rm {
        #[arg(value_name = "BUCKET/KEY")]
        object: Prefix,
        /// Delete every key under KEY/, or with no KEY in the whole bucket
        #[arg(short, long)]
        recursive: bool,
        /// Print the keys, and delete none
        #[arg(long, requires = "recursive")]
        dry_run: bool,
        /// Do not ask before emptying a whole bucket
        #[arg(long, requires = "recursive")]
        yes: bool,
        /// Only if the key has this version, as `stat` shows it; otherwise exit with 5
        #[arg(long, value_name = "VERSION", conflicts_with = "recursive")]
        if_version: Option<Version>,
        /// Remove this kept version for good
        #[arg(long, value_name = "VERSION", conflicts_with_all = ["recursive", "if_version"])]
        version: Option<Version>,
    },
    /// Make the keys under a prefix like a folder, or a folder like them, by copying what has changed
    #[command(after_help = "\
Examples:
  dbqs sync ~/notes dbqs://backups/notes --delete
  dbqs sync dbqs://backups/notes restored --dry-run")]
    Sync(Sync),
    /// Copy an object, with its metadata
    Cp {
        #[arg(value_name = "BUCKET/KEY")]
        from: ObjectPath,
        /// With no key, or one that ends with a slash, the object keeps its name
        #[arg(value_name = "BUCKET[/KEY]")]
        to: Prefix,
    },
    /// Copy an object, and then delete it unless it has been written meanwhile
    Mv {
        #[arg(value_name = "BUCKET/KEY")]
        from: ObjectPath,
        #[arg(value_name = "BUCKET[/KEY]")]
        to: Prefix,
    },
    /// Count the objects and bytes under a prefix, or in each bucket
    Du {
        #[arg(value_name = "BUCKET[/PREFIX]")]
        prefix: Option<Prefix>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    #[command(flatten)]
    Versions(VersionCommand),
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
pub struct Sync {
    /// A folder, or dbqs://BUCKET[/PREFIX]
    #[arg(value_parser = OsStringValueParser::new().try_map(place))]
    pub from: Place,
    /// The other of the two
    #[arg(value_parser = OsStringValueParser::new().try_map(place))]
    pub to: Place,
    /// Also delete what the source does not have
    #[arg(long)]
    pub delete: bool,
    /// Print what would be copied and deleted, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Store the file that a link leads to, and not the link, even if that is outside the folder
    #[arg(long)]
    pub follow_links: bool,
}

/// One side of a sync.
#[derive(Clone)]
pub enum Place {
    Folder(PathBuf),
    Keys(Prefix),
}

fn place(text: std::ffi::OsString) -> Result<Place, String> {
    match text.to_str().and_then(|it| it.split_once("://")) {
        Some(("dbqs", rest)) => rest.parse().map(Place::Keys).map_err(|error| format!("{error}")),
        Some((scheme, _)) if !scheme.contains('/') => {
            Err("expected a folder, or dbqs://BUCKET[/PREFIX]".into())
        }
        _ => Ok(Place::Folder(text.into())),
    }
}
