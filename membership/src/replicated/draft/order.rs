//! From level 2, an older request never undoes a newer one.
//!
//! A signed request stays valid for many epochs, and anyone who has a copy can submit it. So the roster notes
//! which request last changed each server, account and policy key. One that was made before that, and could not
//! know of its effect, is refused. One that could know of it never is, whatever the clocks have said.

use dbqs_config::{
    Cosigned, Epoch, LastChange, Level, UnixTime,
    request::{Change, Refusal, Request},
};
use dbqs_crypto::Hash;

use super::Draft;

impl Draft {
    /// What a change is about. Servers and accounts go by their names, which outlive a removal.
    fn subjects(&self, change: &Change) -> Vec<Hash> {
        let subject = |kind: &str, name: &str| Hash::of("dbqs request subject", &(kind, name));
        let server = |id| self.server(id).map(|it| subject("server", &it.name));
        let account = |key| self.roster.accounts.get(key).map(|it| subject("account", &it.name));
        let setting =
            |it: &String| subject("setting", it.split('=').next().unwrap_or_default().trim());
        let one = match change {
            Change::Add(admission) => Some(subject("server", &admission.name)),
            Change::Remove(id)
            | Change::Dismiss(id)
            | Change::Readdress(id, _)
            | Change::Place { server: id, .. } => server(*id),
            Change::Grant { name, .. } => Some(subject("account", name)),
            Change::Revoke(key)
            | Change::RevokeWithBlobs(key)
            | Change::Reinstate(key)
            | Change::Quota(key, _)
            | Change::Account(key, _) => account(key),
            Change::Set(settings) => return settings.iter().map(setting).collect(),
            Change::Recover { lost, settings } => {
                let servers = lost.iter().filter_map(|id| server(*id));
                return servers.chain(settings.iter().map(setting)).collect();
            }
            // Each of these names the state that it follows.
            Change::Upgrade(_)
            | Change::Succeed(_)
            | Change::Rekey(_)
            | Change::Refound { .. }
            | Change::Found { .. } => None,
        };
        one.into_iter().collect()
    }

    /// Runs a request whose signatures have been checked. A refused one leaves the draft as it was.
    pub fn run(&mut self, signed: &Cosigned<Request>) -> Result<(), Refusal> {
        let request = signed.unverified();
        let subjects = self.subjects(&request.change);
        let mut earlier = subjects.iter().filter_map(|it| self.roster.last_changes.get(it));
        if earlier.any(|last| request.from < last.epoch && request.place() < last.place) {
            return Err(Refusal::Outdated);
        }
        match &request.change {
            Change::Succeed(succession) => self.succeed(signed, succession),
            change => self.apply_as_of(change, request.place()),
        }
    }

    /// Applies a change, and notes that no request from before `place` may undo it.
    pub fn apply_as_of(
        &mut self,
        change: &Change,
        place: (UnixTime, Epoch),
    ) -> Result<(), Refusal> {
        let subjects = self.subjects(change);
        self.apply(change)?;
        if self.level() >= Level::TWO {
            let last = LastChange { epoch: self.epoch, place };
            self.roster.last_changes.extend(subjects.into_iter().map(|subject| (subject, last)));
        }
        Ok(())
    }
}
