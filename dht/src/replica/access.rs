//! Who may do what with which objects.

use dbqs_config::{Configuration, State};
use dbqs_crypto::{PublicKey, Signed};

use crate::protocol::{
    message::{Action, Intent, ReadToken, Target},
    object::Kind,
};

/// Whether `client` may perform `action`. `token` is its read token, if it has shown one for
/// another account's bucket.
pub(crate) fn allows(
    configuration: &Configuration,
    client: &PublicKey,
    token: Option<&Signed<ReadToken>>,
    action: &Action,
) -> bool {
    let is_account = configuration.is_account(client);
    // A server that may hold chunks reads their record, to learn whether they are garbage.
    let is_server = configuration.server_by_key(client).is_some_and(|(_, server)| {
        server.roles.storage && server.state.is_peer() && server.state != State::Joining
    });
    let may_read = |owner: &PublicKey, bucket: Option<&str>| {
        let shown = |token: &Signed<ReadToken>| {
            let fits = |it: &ReadToken| {
                (&it.owner, Some(it.bucket.as_str()), &it.reader) == (owner, bucket, client)
            };
            token.check(configuration.cluster(), owner).is_ok_and(fits)
                && configuration.is_account(owner)
        };
        is_account && (owner == client || token.is_some_and(shown))
    };
    match action {
        Action::DigestRead(name) => may_read(&name.account, Some(&name.bucket)),
        Action::Read { target, .. }
        | Action::ReadFragment { target, .. }
        | Action::ReadSlice { target, .. } => match target {
            Target::Record(name) => may_read(&name.account, Some(&name.bucket)),
            Target::Chunk(name) | Target::UploadChunk(name, _) => {
                may_read(&name.account, Some(&name.bucket))
            }
            Target::Blob(_) => is_account,
            Target::RecordId(_) => is_server,
        },
        Action::List(listing) => may_read(&listing.account, listing.bucket()),
        Action::Seal(signed) => is_account && signed.header.account == *client,
        Action::Prepare(_) | Action::Propose(_) => {
            is_account && action.promise().is_some_and(|it| it.signed.header.account == *client)
        }
        Action::Write { object, intent } => {
            let signer = &object.signed.header.account;
            match &object.signed.header.kind {
                // A reader writes back what another account signed.
                Kind::Blob | Kind::BlobNode => is_account,
                Kind::Record(record) if *intent == Intent::WriteBack => {
                    may_read(signer, Some(&record.bucket))
                        || (is_server && configuration.is_account(signer))
                }
                Kind::Record(_) | Kind::Chunk(_) => is_account && signer == client,
                Kind::Promise(_) | Kind::Proposal(_) => false,
            }
        }
    }
}
