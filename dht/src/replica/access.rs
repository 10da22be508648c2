//! Who may do what with which objects. Whether a header's signer may have signed it is judged with the header.

use dbqs_config::{
    Configuration, State,
    account::{Credential, Rights, ShareName},
};
use dbqs_crypto::{PublicKey, Signed};

use crate::protocol::{
    message::{Action, Intent, ReadToken, Target},
    object::Kind,
};

/// How much a client may see of the object that it asks about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    None,
    /// A record's header, which a writer needs for its version, and no value.
    Header,
    All,
}

/// A key of an account, asking.
struct Asker<'a> {
    configuration: &'a Configuration,
    credential: Credential<'a>,
    /// Its token, if it has shown one for another account's bucket.
    token: Option<&'a Signed<ReadToken>>,
}

impl Access {
    fn all_if(is_allowed: bool) -> Self {
        if is_allowed { Self::All } else { Self::None }
    }
}

impl Asker<'_> {
    /// Another account's bucket is in the scope only of a key for all buckets.
    fn is_shared(&self, owner: &PublicKey, bucket: &str) -> bool {
        let (roster, reader) = (self.configuration.roster(), self.credential.account);
        let has_token = || {
            let fits =
                |it: &ReadToken| (&it.owner, &*it.bucket, it.reader) == (owner, bucket, reader);
            self.token
                .is_some_and(|it| it.check(self.configuration.cluster(), owner).is_ok_and(fits))
                && self.configuration.is_account(owner)
        };
        let name = ShareName { owner: *owner, bucket: bucket.into(), reader };
        self.credential.grant.allows(Rights::READ, None)
            && roster.is_shared(&name).unwrap_or_else(has_token)
    }

    fn may_read(&self, owner: &PublicKey, bucket: Option<&str>) -> bool {
        match *owner == self.credential.account {
            true => self.credential.grant.allows(Rights::READ, bucket),
            false => bucket.is_some_and(|bucket| self.is_shared(owner, bucket)),
        }
    }

    fn may_change(&self, owner: &PublicKey, bucket: Option<&str>) -> bool {
        *owner == self.credential.account
            && self
                .credential
                .grant
                .allows(Rights::WRITE | Rights::DELETE | Rights::PURGE | Rights::MANAGE, bucket)
    }

    fn to_record(&self, owner: &PublicKey, bucket: Option<&str>) -> Access {
        match () {
            () if self.may_read(owner, bucket) => Access::All,
            () if self.may_change(owner, bucket) => Access::Header,
            () => Access::None,
        }
    }

    fn to(&self, client: &PublicKey, action: &Action) -> Access {
        let may_use_blobs = self.credential.grant.rights.has_any(Rights::READ | Rights::BLOBS);
        Access::all_if(match action {
            Action::DigestRead(name) | Action::Read { target: Target::Record(name), .. } => {
                return self.to_record(&name.account, Some(&name.bucket));
            }
            Action::Read { target, .. }
            | Action::ReadFragment { target, .. }
            | Action::ReadSlice { target, .. } => match target.bucket() {
                Some((owner, bucket)) => self.may_read(owner, Some(bucket)),
                None => matches!(target, Target::Blob(_)) && may_use_blobs,
            },
            Action::List(listing) => self.may_read(&listing.account, listing.bucket()),
            Action::Survey(_) => false,
            Action::Seal(signed) => signed.signer() == *client,
            Action::Prepare(_) | Action::Propose(_) => {
                let proposal =
                    if let Action::Propose(it) = action { Some(&it.backed.proposal) } else { None };
                let brings_record =
                    matches!(action, Action::Propose(it) if it.backed.record.is_some());
                let mut objects = action.promise().into_iter().chain(proposal);
                return match action.promise().map(|it| &it.signed.header) {
                    Some(it) if objects.all(|it| it.signed.signer() == *client) => {
                        // That is a write-back, which is for readers.
                        let access = self.to_record(&it.account, it.bucket());
                        if brings_record && access != Access::All { Access::None } else { access }
                    }
                    _ => Access::None,
                };
            }
            Action::Write { object, intent } => {
                let header = &object.signed.header;
                let is_own = object.signed.signer() == *client
                    || object.signed.lock().is_some_and(|lock| lock.key == *client);
                // A reader writes back what another key has signed.
                match &header.kind {
                    Kind::Blob | Kind::BlobNode => {
                        is_own || (may_use_blobs && *intent == Intent::WriteBack)
                    }
                    Kind::Record(_) | Kind::Entry(_) | Kind::Removal(_)
                        if *intent == Intent::WriteBack =>
                    {
                        is_own || self.may_read(&header.account, header.bucket())
                    }
                    Kind::Record(_) | Kind::Entry(_) | Kind::Removal(_) | Kind::Chunk(_) => is_own,
                    Kind::Promise(_) | Kind::Proposal(_) => false,
                }
            }
        })
    }
}

/// What `client` may have of `action`.
pub(crate) fn of(
    configuration: &Configuration,
    client: &PublicKey,
    token: Option<&Signed<ReadToken>>,
    action: &Action,
) -> Access {
    if let Some(credential) = configuration.roster().live_credential(client) {
        return Asker { configuration, credential, token }.to(client, action);
    }
    // A server that may hold chunks reads their record, to learn whether they are garbage.
    let is_server = configuration.server_by_key(client).is_some_and(|(_, server)| {
        server.roles.storage && server.state.is_peer() && server.state != State::Joining
    });
    Access::all_if(
        is_server
            && match action {
                Action::Write { object, intent: Intent::WriteBack } => {
                    let header = &object.signed.header;
                    header.record().is_some()
                        && !configuration.roster().is_given_up(&header.account)
                }
                Action::Survey(_) => true,
                read => matches!(read.target(), Some(Target::RecordId(_))),
            },
    )
}
