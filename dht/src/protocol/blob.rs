//! Whose a blob is, so that `revoke --blobs` gives up only what nobody else has stored.
//!
//! From level 2 a blob is *owned* by the account that signed it. A replica that meets two owners of one blob
//! joins their signatures, and the blob is then *permanent*, like one of level 1.
//!
//! A permanent blob has the stamp of level 1, and an owned one a lower stamp that differs for each owner. So
//! sync notices a second owner, and spreads the permanent header as it does a higher seal.

use dbqs_crypto::{Hash, PublicKey};

use super::{
    object::{Class, ObjectKey, SignedHeader, Stamp, VerifiedHeader},
    signers::Signers,
};

/// No hash that anyone can find begins with so many zeros.
const ZEROS: usize = 16;

/// What takes the place of the content's hash, in the stamp of a blob that this account owns.
pub(super) fn owner_hash(account: &PublicKey) -> Hash {
    let mut hash = Hash::of("dbqs blob owner", account);
    hash.0[..ZEROS].fill(0);
    hash
}

/// Whether this is the stamp of a blob that one account owns.
pub fn is_owned(key: &ObjectKey, stamp: Stamp) -> bool {
    key.class == Class::Blob && stamp.hash.0.starts_with(&[0; ZEROS])
}

/// Whether a copy with the stamp `held` tells all that one with `other` does.
pub fn covers(key: &ObjectKey, held: Stamp, other: Stamp) -> bool {
    if is_owned(key, held) { held == other } else { held >= other }
}

/// The permanent header, if these are two owners' headers of one blob. `held` must be valid.
pub fn joined(held: &SignedHeader, other: &VerifiedHeader) -> Option<VerifiedHeader> {
    let is_alone = |it: &SignedHeader| it.header.is_revocable && it.second().is_none();
    let (one, two) = (&held.header, &other.signed().header);
    let are_two_owners = is_alone(held)
        && is_alone(other.signed())
        && one.account != two.account
        && (&one.kind, one.length, one.content) == (&two.kind, two.length, two.content);
    are_two_owners.then(|| {
        let signers =
            Signers { lock: None, key: held.signer(), second: Some(other.signed().authorship()) };
        SignedHeader { signers: Some(signers.into()), ..held.clone() }.vouched_for(other.key())
    })
}
