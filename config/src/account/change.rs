//! The changes that an account makes to itself, and their rules.
//!
//! The membership service orders only those that succeed, and the limits bound how many can. So a hostile
//! account cannot make the configuration or the history grow for ever. Its client works a refusal out by itself.

use std::sync::Arc;

use dbqs_crypto::{Hash, PublicKey, Purpose, SecretKey, Signature};
use serde::{Deserialize, Serialize};

use super::{Credential, Grant, Key, Rights, Share, ShareName};
use crate::{
    Epoch, Roster, check_name,
    request::{Flaw, Refusal},
};

/// The most keys that an account can give itself, the retired ones and the first included.
pub const MAX_KEYS: usize = 256;
/// The most times that an account can begin a share, or end one that is not listed.
pub const MAX_SHARINGS: u32 = 1024;

/// A change to one account.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum AccountChange {
    AddKey(PublicKey, Grant),
    RetireKey(PublicKey),
    /// Lets the account `reader` read a bucket.
    Share {
        bucket: String,
        reader: PublicKey,
    },
    /// Ends that, also if only a token began it.
    Unshare {
        bucket: String,
        reader: PublicKey,
    },
}

/// A change that a key with the right `manage` asks for. It is signed for one epoch, and counts in no other.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccountRequest {
    pub signer: PublicKey,
    pub change: AccountChange,
    /// With a new key: its own signature. Else one account could take the key that another is about to add.
    pub consent: Option<Signature>,
}

fn consent_digest(account: &PublicKey) -> Hash {
    Hash::of("dbqs key consent", account)
}

impl Purpose for AccountRequest {
    const TAG: &str = "dbqs account request";
}

impl AccountChange {
    fn share_name(&self, owner: PublicKey) -> Option<ShareName> {
        let (Self::Share { bucket, reader } | Self::Unshare { bucket, reader }) = self else {
            return None;
        };
        Some(ShareName { owner, bucket: bucket.clone(), reader: *reader })
    }

    /// Whether the account is as this change would leave it.
    pub fn is_in_effect(&self, roster: &Roster, account: PublicKey) -> bool {
        let own = |key| roster.keys.get(key).filter(|it| it.account == account);
        let share = self.share_name(account);
        match self {
            Self::AddKey(key, grant) => own(key).is_some_and(|it| it.grant == *grant),
            Self::RetireKey(key) => own(key).is_some_and(|it| it.retired.is_some()),
            Self::Share { .. } => share.and_then(|it| roster.is_shared(&it)) == Some(true),
            Self::Unshare { .. } => {
                share.and_then(|it| roster.shares.get(&it)).is_some_and(|it| it.by.is_none())
            }
        }
    }

    /// Checks what holds for whoever asks, the authority too. `epoch` is the one that would hold the change.
    pub fn check(&self, roster: &Roster, account: PublicKey, epoch: Epoch) -> Result<(), Refusal> {
        let refuse_if = |is_so: bool, refusal| if is_so { Err(refusal) } else { Ok(()) };
        let is_gone = !roster.accounts.contains_key(&account) || roster.is_given_up(&account);
        refuse_if(is_gone, Refusal::NoSuchAccount)?;
        // An account's keys can be retired while it is revoked, before that is undone.
        let is_unretired = |key| roster.keys.get(key).is_none_or(|it| it.retired.is_none());
        match self {
            Self::AddKey(key, grant) => {
                refuse_if(!grant.is_valid(), Refusal::Malformed(Flaw::Grant))?;
                refuse_if(roster.has_key(key), Refusal::KeyUsed)?;
                let namesakes = roster.keys_of(account).filter(|it| it.1.grant.name == grant.name);
                let is_taken = Vec::from_iter(namesakes.map(|it| it.0)).iter().any(is_unretired);
                refuse_if(is_taken, Refusal::NameTaken(grant.name.clone()))
            }
            Self::RetireKey(key) => {
                let is_own = roster.credential(key).is_some_and(|it| it.account == account);
                refuse_if(!is_own || !is_unretired(key), Refusal::NoSuchKey)
            }
            Self::Share { bucket, reader } | Self::Unshare { bucket, reader } => {
                refuse_if(check_name(bucket).is_err(), Refusal::Malformed(Flaw::Name))?;
                refuse_if(!roster.accounts.contains_key(reader), Refusal::NoSuchAccount)?;
                // A request can be replayed within its epoch, and must not undo a later one.
                let share = self.share_name(account).and_then(|it| roster.shares.get(&it));
                let is_done = self.is_in_effect(roster, account);
                refuse_if(is_done || share.is_some_and(|it| it.since == epoch), Refusal::Outdated)
            }
        }
    }

    /// Whether it counts towards [`MAX_SHARINGS`]. To take a listed share back always works.
    fn is_sharing(&self, roster: &Roster, account: PublicKey) -> bool {
        matches!(self, Self::Share { .. })
            || self.share_name(account).is_some_and(|it| !roster.shares.contains_key(&it))
    }

    /// Makes a change that has passed its checks. `by` is the key that asked.
    pub fn apply(&self, roster: &mut Roster, account: PublicKey, by: PublicKey, epoch: Epoch) {
        if self.is_sharing(roster, account) {
            let sharings = &mut roster.terms.entry(account).or_default().sharings;
            *sharings = sharings.saturating_add(1);
        }
        let listed = |grant: &Grant, retired| {
            Arc::new(Key { account, grant: grant.clone(), retired, retired_at: None })
        };
        match self {
            Self::AddKey(key, grant) => drop(roster.keys.insert(*key, listed(grant, None))),
            Self::RetireKey(key) => {
                let retired =
                    roster.credential(key).map(|it| (*key, listed(it.grant, Some(epoch))));
                roster.keys.extend(retired);
            }
            Self::Share { .. } | Self::Unshare { .. } => {
                let share =
                    Share { by: matches!(self, Self::Share { .. }).then_some(by), since: epoch };
                roster.shares.extend(self.share_name(account).map(|name| (name, share)));
            }
        }
    }
}

impl AccountRequest {
    /// A new key's consent to becoming this account's.
    pub fn consent(key: &SecretKey, account: &PublicKey) -> Signature {
        key.sign(&consent_digest(account))
    }

    /// Checks that the signer may make the change, and that it would succeed. Gives the signer's account.
    ///
    /// A key can hand on, and take away, only what it has itself.
    pub fn check(&self, roster: &Roster, epoch: Epoch) -> Result<PublicKey, Refusal> {
        let signer = roster.live_credential(&self.signer).ok_or(Refusal::NoSuchKey)?;
        let Credential { account, grant: own, .. } = signer;
        let is_allowed = match &self.change {
            AccountChange::AddKey(key, grant) => {
                let is_true = |it| key.verify(&consent_digest(&account), &it).is_ok();
                own.includes(grant) && self.consent.is_some_and(is_true)
            }
            AccountChange::RetireKey(key) => {
                roster.credential(key).is_none_or(|it| own.includes(it.grant))
            }
            AccountChange::Share { bucket, .. } => own.allows(Rights::READ, Some(bucket)),
            AccountChange::Unshare { bucket, .. } => own.covers(Some(bucket)),
        };
        if !own.rights.has_all(Rights::MANAGE) || !is_allowed {
            return Err(Refusal::BeyondOwnRights);
        }
        self.change.check(roster, account, epoch)?;
        match &self.change {
            AccountChange::AddKey(..) if roster.keys_of(account).count() >= MAX_KEYS => {
                Err(Refusal::TooManyKeys)
            }
            change
                if change.is_sharing(roster, account)
                    && roster.terms_of(&account).sharings >= MAX_SHARINGS =>
            {
                Err(Refusal::TooManySharings)
            }
            _ => Ok(account),
        }
    }
}
