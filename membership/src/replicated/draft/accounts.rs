//! The authority's changes to accounts.

use std::sync::Arc;

use dbqs_config::{
    Level,
    account::{AccountChange, Revocation},
    check_name,
    request::{Flaw, Refusal},
};
use dbqs_crypto::PublicKey;

use super::Draft;

impl Draft {
    fn check_name_is_free(&self, name: &str) -> Result<(), Refusal> {
        self.roster.account_named(name).map_or(Ok(()), |_| Err(Refusal::NameTaken(name.into())))
    }

    pub(super) fn grant(&mut self, name: &str, key: &PublicKey) -> Result<(), Refusal> {
        check_name(name).map_err(|error| self.bad_field(error))?;
        self.check_key_is_new(key)?;
        self.check_name_is_free(name)?;
        self.roster.grant(name.into(), *key);
        Ok(())
    }

    pub(super) fn revoke(&mut self, account: &PublicKey, with_blobs: bool) -> Result<(), Refusal> {
        let listed = self.roster.accounts.get_mut(account).filter(|it| !it.revoked);
        listed.ok_or(Refusal::NoSuchAccount)?.revoked = true;
        if self.level() >= Level::TWO {
            let revocation =
                Revocation { epoch: self.epoch, time: None, with_blobs, is_final: false };
            self.roster.terms.entry(*account).or_default().revocation = Some(revocation);
        }
        Ok(())
    }

    /// Its keys count again, but for those that have been retired one by one.
    pub(super) fn reinstate(&mut self, account: &PublicKey) -> Result<(), Refusal> {
        let listed = self.roster.accounts.get(account).ok_or(Refusal::NoSuchAccount)?;
        if !listed.revoked || self.roster.is_given_up(account) {
            return Err(Refusal::NothingToUndo);
        }
        self.check_name_is_free(&listed.name)?;
        self.roster.accounts.entry(*account).and_modify(|it| it.revoked = false);
        self.roster.terms.entry(*account).or_default().revocation = None;
        Ok(())
    }

    pub(super) fn set_quota(
        &mut self,
        account: &PublicKey,
        bytes: Option<u64>,
    ) -> Result<(), Refusal> {
        self.roster.accounts.get(account).filter(|it| !it.revoked).ok_or(Refusal::NoSuchAccount)?;
        self.roster.terms.entry(*account).or_default().quota = bytes;
        Ok(())
    }

    /// The limit on an account's keys does not bind the authority, or a thief could use it up.
    pub(super) fn change_account(
        &mut self,
        account: PublicKey,
        change: &AccountChange,
    ) -> Result<(), Refusal> {
        match change {
            AccountChange::AddKey(key, _) => self.check_key_is_new(key)?,
            AccountChange::RetireKey(_) => {}
            _ => return Err(Refusal::Malformed(Flaw::Grant)),
        }
        change.check(&self.roster, account, self.epoch)?;
        change.apply(&mut self.roster, account, account, self.epoch);
        Ok(())
    }

    /// Gives new revocations and retirements their agreed time, and makes final what has had its grace.
    pub(super) fn settle_revocations(&mut self) {
        let (Some(now), grace) = (self.roster.parameters.time, self.roster.parameters.revoke_grace)
        else {
            return;
        };
        for revocation in self.roster.terms.values_mut().flat_map(|it| &mut it.revocation) {
            revocation.is_final |= revocation.time.get_or_insert(now).plus(grace) <= now;
        }
        let keys = self.roster.keys.values_mut();
        for key in keys.filter(|key| key.retired.is_some() && key.retired_at.is_none()) {
            Arc::make_mut(key).retired_at = Some(now);
        }
    }
}
