//! A running server's part in making a new cluster key, for a rekey or a recovery.
//!
//! Invariants:
//! - A server takes part only at the request of the present authority, and once for each request.
//! - A key share that it has confirmed is kept until it is in use, or no configuration can come to need it.

use std::collections::BTreeMap;

use dbqs_config::{
    Configuration, Epoch, Level,
    ceremony::{Contribution, Summons},
};
use dbqs_crypto::{Hash, Rng, SecretKey, threshold::Share};
use dbqs_store::{Disk, StoreError};
use serde::{Deserialize, Serialize};

use crate::ceremony::{Ceremony, Fault, Participant};

/// The name under which the store keeps them as a secret.
pub const CEREMONIES_SECRET: &str = "ceremonies";
const MAX_CEREMONIES: usize = 64;

/// The ceremonies that we have joined, by the hashes of their requests.
pub struct Ceremonies {
    joined: BTreeMap<Hash, Joined>,
}

#[derive(Serialize, Deserialize)]
struct Joined {
    generation: u32,
    /// The last epoch in which the request can run.
    until: Epoch,
    participant: Participant,
}

impl Ceremonies {
    pub fn open(disk: &Disk) -> Result<Self, StoreError> {
        // Without them we are a member that lacks its key share, which the service tolerates.
        let joined = match disk.load_secret(CEREMONIES_SECRET) {
            Err(StoreError::Damaged) => None,
            loaded => loaded?,
        };
        Ok(Self { joined: joined.unwrap_or_default() })
    }

    /// Erases those that are over, and gives the key shares that this epoch's service may be made of. They are
    /// kept throughout its first epoch, since two secrets are not written in one step.
    pub fn enter(&mut self, configuration: &Configuration, disk: &mut Disk) -> Vec<Share> {
        let (epoch, generation) =
            (configuration.epoch(), configuration.warrant().unverified().generation);
        let (is_new_group, before) = (configuration.service().formed == epoch, self.joined.len());
        self.joined.retain(|_, it| match it.generation == generation {
            true => is_new_group,
            false => it.generation > generation && epoch <= it.until,
        });
        if self.joined.len() < before {
            disk.save_secret(CEREMONIES_SECRET, &self.joined);
        }
        let current = self.joined.values().filter(|it| it.generation == generation);
        current.filter_map(|it| it.participant.share()).collect()
    }

    pub fn answer(
        &mut self,
        (configuration, disk, rng): (&Configuration, &mut Disk, &mut Rng),
        key: &SecretKey,
        summons: &Summons,
    ) -> Option<Contribution> {
        if configuration.level() < Level::TWO {
            return None;
        }
        let request =
            summons.request.check(configuration.cluster(), configuration.authority()).ok()?;
        let ceremony = Ceremony::after(configuration, &summons.request).ok()?;
        let (hash, me) = (request.hash(), ceremony.charter.index_of(&key.public())?);
        let has_room = self.joined.contains_key(&hash) || self.joined.len() < MAX_CEREMONIES;
        if !has_room || !request.may_run_in(configuration.epoch()) {
            return None;
        }
        let Joined { participant, .. } = self.joined.entry(hash).or_insert_with(|| Joined {
            generation: ceremony.charter.generation,
            until: request.until,
            participant: Participant::new(rng),
        });
        let contribution = match ceremony.contribute(participant, (me, key), summons) {
            Err(Fault::Dealer(dealer)) => Some(Contribution::Objection(dealer)),
            contribution => contribution.ok(),
        };
        disk.save_secret(CEREMONIES_SECRET, &self.joined);
        contribution
    }
}
