//! What a server's store starts out with.

use dbqs_config::{Configuration, Delta, Epoch, ServerId};
use dbqs_crypto::{PublicKey, codec};
use dbqs_store::{Batch, Disk, StoreError, Table};
use serde::{Deserialize, Serialize};

use super::{backfill::Backfill, history};

/// The name of the secret that holds the server's forward-secure key.
pub const FORWARD_KEY_SECRET: &str = "forward";
const OWNER_KEY: &[u8] = b"owner";

/// Whose store this is, and the configuration that it starts from. It follows every later epoch.
#[derive(Serialize, Deserialize)]
pub struct Provision {
    pub id: ServerId,
    pub key: PublicKey,
    /// The cluster's root.
    pub authority: PublicKey,
    /// A snapshot: of the cluster's first epoch or, from level 2, of any before the server was added.
    pub first: Delta,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "it is missing or empty, and a server must not pretend to hold what it lost; put a new server in its place with `dbqs admin replace`"
    )]
    Empty,
    #[error(
        "it belongs to another server; bring back this server's own, or put a new server in its place with `dbqs admin replace`"
    )]
    Foreign,
    #[error(
        "the forward-secure key is missing or damaged; copy it there from `dbqs keygen`, or put a new server in this one's place with `dbqs admin replace`"
    )]
    NoForwardKey,
    #[error(
        "the share of the cluster key is damaged; delete this file, start the server, and see `dbqs doctor`"
    )]
    DamagedShares,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Provision {
    /// The first batch of a new store. Empty if the store has had it already.
    pub fn batch(&self, disk: &Disk) -> Result<Batch, StoreError> {
        let mut batch = Batch::default();
        if disk.get(Table::Meta, OWNER_KEY)?.is_none() {
            let owner = codec::encode(&(self.id, self.key, self.authority));
            let first = bytes::Bytes::from(codec::encode(&self.first));
            let epoch = self.first.certificate.claim.tip.epoch;
            batch.write(Table::Meta, OWNER_KEY, Some(owner.into()));
            batch.write(Table::Meta, history::CURRENT_KEY, Some(first.clone()));
            if epoch == Epoch::FIRST {
                batch.write(Table::Epochs, &history::epoch_key(epoch), Some(first));
            } else {
                Backfill::provision(&mut batch, &self.first.certificate);
                dbqs_dht::Replica::provision(&mut batch);
            }
        }
        Ok(batch)
    }
}

pub fn load(disk: &Disk, key: &PublicKey) -> Result<(ServerId, Configuration), OpenError> {
    let (id, owner, authority): (ServerId, PublicKey, PublicKey) =
        disk.load(Table::Meta, OWNER_KEY)?.ok_or(OpenError::Empty)?;
    if owner != *key {
        return Err(OpenError::Foreign);
    }
    let snapshot = disk.load(Table::Meta, history::CURRENT_KEY)?.ok_or(StoreError::Damaged)?;
    Ok((id, Configuration::from_snapshot(authority, snapshot).or(Err(StoreError::Damaged))?))
}
