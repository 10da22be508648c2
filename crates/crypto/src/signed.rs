//! Signed values, with types that tell a checked signature from an unchecked one.
//!
//! Invariants:
//! - A [`Verified`] comes only from checking a signature or from making one, never from decoding.
//! - A signature covers the purpose's tag and a scope, as well as the value.

use std::ops::Deref;

use serde::{Deserialize, Serialize};

use crate::{Hash, Invalid, PublicKey, SecretKey, Signature};

/// Something that gets signed. Its tag keeps a signature from being taken for another kind.
pub trait Purpose: Serialize {
    /// The name of this kind of value. No two kinds may have the same.
    const TAG: &'static str;

    /// What the signature covers. The scope is the cluster's id, or a hash that includes it.
    fn digest(&self, scope: &Hash) -> Hash {
        Hash::of(Self::TAG, &(scope, self))
    }
}

/// A value with a signature that nobody has checked yet.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    body: T,
    signature: Signature,
}

/// A value whose signature has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verified<T>(Signed<T>);

impl<T: Purpose> Signed<T> {
    /// Signs a value within a scope, ready to be sent.
    pub fn new(body: T, scope: &Hash, key: &SecretKey) -> Self {
        Verified::sign(body, scope, key).0
    }

    /// Pairs a value with a signature that was kept apart from it. Nothing is checked.
    pub fn from_parts(body: T, signature: Signature) -> Self {
        Self { body, signature }
    }

    /// The value, without any check of its signature, such as for choosing the key to check it
    /// with.
    pub fn unverified(&self) -> &T {
        &self.body
    }

    /// The value and its signature, neither of them checked.
    pub fn into_parts(self) -> (T, Signature) {
        (self.body, self.signature)
    }

    /// Checks that `signer` signed the value within this scope.
    pub fn verify(self, scope: &Hash, signer: &PublicKey) -> Result<Verified<T>, Invalid> {
        self.check(scope, signer)?;
        Ok(Verified(self))
    }

    /// Like [`Signed::verify`], for a value that is only borrowed.
    pub fn check(&self, scope: &Hash, signer: &PublicKey) -> Result<&T, Invalid> {
        signer.verify(&self.body.digest(scope), &self.signature)?;
        Ok(&self.body)
    }
}

impl<T: Purpose> Verified<T> {
    /// Signs a value ourselves, so that it needs no check.
    pub fn sign(body: T, scope: &Hash, key: &SecretKey) -> Self {
        let signature = key.sign(&body.digest(scope));
        Self(Signed { body, signature })
    }

    /// The signed form, to send on to others.
    pub fn signed(&self) -> &Signed<T> {
        &self.0
    }

    /// The signature alone, such as for a proof that gathers several over one value.
    pub fn signature(&self) -> Signature {
        self.0.signature
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.body
    }
}
