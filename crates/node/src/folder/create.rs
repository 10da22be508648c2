//! A new server's keys and folder.

use std::{path::Path, str::FromStr};

use dbqs_config::{Epoch, Level};
use dbqs_crypto::{Hash, PublicKey, Rng, SecretKey, codec, forward::ForwardKey, threshold::Share};
use dbqs_files::{FileError, quote};
use dbqs_membership::{SHARES_SECRET, Shares};
use zeroize::Zeroizing;

use super::{
    DATA, DATA_FORMAT, DEFAULT_RESERVE_MIB, DEFAULT_SYNC_MIB_PER_SECOND, FormatMark, IDENTITY,
    KEYS, PROVISION, SETTINGS, SETTINGS_FORMAT,
};
use crate::{FORWARD_KEY_SECRET, Provision};

/// A server's secret keys.
pub struct Keys {
    pub identity: SecretKey,
    pub forward: ForwardKey,
}

/// What the authority needs to know of [`Keys`]. It is written as 128 hexadecimal digits.
#[derive(Debug, Clone, Copy)]
pub struct PublicKeys {
    pub identity: PublicKey,
    pub forward: Hash,
}

/// All that goes into a new server's folder.
pub struct NewServer<'a> {
    pub name: &'a str,
    pub address: &'a str,
    pub seeds: &'a [String],
    /// The cluster's. At level 1, the first release can run the folder too.
    pub level: Level,
    pub provision: Provision,
    /// `None` if they were made elsewhere.
    pub keys: Option<&'a Keys>,
    /// For a member of the first membership service.
    pub share: Option<Share>,
}

impl Keys {
    pub fn generate(rng: &mut Rng) -> Self {
        Self { identity: SecretKey::generate(rng), forward: ForwardKey::generate(rng) }
    }

    pub fn public(&self) -> PublicKeys {
        PublicKeys { identity: self.identity.public(), forward: self.forward.root() }
    }

    /// Into an existing folder.
    pub fn write(&self, folder: &Path) -> Result<(), FileError> {
        dbqs_files::create(&folder.join(IDENTITY), self.identity.to_hex().as_bytes())?;
        let forward = Zeroizing::new(codec::encode(&self.forward));
        dbqs_files::create(&folder.join(FORWARD_KEY_SECRET), &forward)
    }
}

impl std::fmt::Display for PublicKeys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.identity, self.forward)
    }
}

impl FromStr for PublicKeys {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = dbqs_files::unwrap_token(text);
        let halves = text.split_at_checked(64);
        let keys = halves.and_then(|(identity, forward)| {
            Some(Self { identity: identity.parse().ok()?, forward: forward.parse().ok()? })
        });
        keys.ok_or("expected the 128 hexadecimal digits that `dbqs keygen` prints")
    }
}

impl NewServer<'_> {
    /// Into an existing, empty folder.
    pub fn write(self, folder: &Path) -> Result<(), FileError> {
        dbqs_files::create(&folder.join(SETTINGS), self.settings().as_bytes())?;
        let (keys, data) = (folder.join(KEYS), folder.join(DATA));
        dbqs_files::create_private_folder(&keys)?;
        self.keys.map_or(Ok(()), |secrets| secrets.write(&keys))?;
        if let Some(share) = self.share {
            let shares = Zeroizing::new(codec::encode(&Shares::dealt(Epoch::FIRST, share)));
            dbqs_files::create(&keys.join(SHARES_SECRET), &shares)?;
        }
        dbqs_files::create_private_folder(&data)?;
        let format = FormatMark::contents(self.level);
        dbqs_files::create(&data.join(DATA_FORMAT), format.as_bytes())?;
        dbqs_files::create(&data.join(PROVISION), &codec::encode(&self.provision))
    }

    fn settings(&self) -> String {
        let seeds: Vec<_> = self.seeds.iter().map(|seed| quote(seed)).collect();
        format!(
            r#"# One dbqs server. Start it with `dbqs node` and the path of this folder.
# What all servers share is in the signed configuration: see `dbqs admin`.
format = {SETTINGS_FORMAT}

# These two hold until the server has seen a configuration that lists it.
name = {name}
address = {address}

# Whom to ask for the newest configuration when no server that this one knows of answers.
seeds = [{seeds}]

# The UDP socket for QUIC. By default: the port of the server's address, on every
# interface, or on loopback alone if the address is a loopback one.
# listen = "0.0.0.0:7401"

# The TCP socket for the read-only status pages, which ask for no password.
# By default: the same port number, on loopback.
# http = "127.0.0.1:7401"

# With less free disk space than this, the server refuses writes, but not deletes.
# A number counts MiB; a size such as "10 GB" works too.
# reserve_mib = {DEFAULT_RESERVE_MIB}

# How fast this server takes data from the others, when groups change and for repair.
# An object counts as 16 KiB at least. Those that a client has asked for come on top.
# A number counts MiB; a rate such as "80 Mbit/s" works too.
# sync_mib_per_second = {DEFAULT_SYNC_MIB_PER_SECOND}
"#,
            name = quote(self.name),
            address = quote(self.address),
            seeds = seeds.join(", "),
        )
    }
}
