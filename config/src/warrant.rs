//! Why a certificate's cluster key is to be trusted, by someone who knows only the cluster's root.
//!
//! At level 1 the root key signs the cluster key. A [`Lineage`] leads from the root through each change of the
//! authority, and on to a cluster key that the *last* authority stands for.
//!
//! Invariants:
//! - A lineage admits no key that an earlier authority has founded since it was replaced.
//! - A succession counts only once the cluster key has signed under it. One that was merely signed does not.
//! - What the cluster key signs covers the changes of the authority, and none of the holders' signatures. So two
//!   sets of signatures on one founding make one chain.

use std::{fmt, sync::Arc};

use dbqs_crypto::{
    Hash, Invalid, PublicKey, Purpose, Signature, Signed,
    threshold::{ThresholdKey, ThresholdSignature},
};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{Error, SeqAccess, Visitor},
};

use crate::{
    Authority, Certificate, Claim, Cosigned, Founding,
    ceremony::JointKey,
    cluster_id,
    request::{Change, Request},
};

/// No founding has this generation. In its place, it says that a lineage follows.
const LINEAGE_FOLLOWS: u32 = u32::MAX;

/// The first link of a certificate's chain of trust.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Warrant {
    /// The root key has signed the founding.
    Direct(Signed<Founding>),
    Lineage(Arc<Lineage>),
}

/// The authorities that a cluster has had, and how the last one stands for the cluster key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub first: Authority,
    /// Each is a [`Change::Succeed`], signed by the authority before. The oldest comes first.
    pub successions: Vec<Cosigned<Request>>,
    /// For each, a claim that its cluster key has signed under it. While the key is inherited, the last has none,
    /// as the certificate itself is that.
    pub enactments: Vec<(Claim, ThresholdSignature)>,
    pub founding: Founding,
    pub origin: Origin,
}

/// Where a cluster key comes from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    /// The last succession names it.
    Inherited,
    /// The authority has dealt it.
    Dealt(Cosigned<Founding>),
    /// Servers that the authority had named have made it together.
    Joint(JointKey),
}

/// A change of the authority.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Succession {
    pub authority: Authority,
    /// The hash of the request for the succession before, if there was one.
    pub previous: Option<Hash>,
    /// The cluster key that the new authority takes over.
    pub founding: Founding,
}

/// What one epoch adds to the lineage. The next certificate shows it.
///
/// Members may hold one lineage with different signatures, so only this, which they have agreed on, is in the
/// roster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Amendment {
    /// A [`Change::Succeed`].
    Succession(Cosigned<Request>),
    Key(JointKey),
}

/// What someone knows of a cluster's trust, and so never goes back behind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Pin {
    /// The hash of the request that last changed the authority.
    pub succession: Option<Hash>,
    /// That of the cluster key.
    pub generation: u32,
}

impl Pin {
    /// Whether the certificate is from no earlier authority, and no earlier cluster key.
    pub fn admits(&self, certificate: &Certificate) -> bool {
        certificate.founding.includes(self.succession)
            && self.generation <= certificate.claim.tip.generation
    }
}

impl Amendment {
    /// The authority that it brings, if any.
    pub fn authority(&self) -> Option<&Authority> {
        let Self::Succession(signed) = self else { return None };
        succession(signed.unverified()).map(|it| &it.authority)
    }
}

impl Certificate {
    /// What whoever has verified it knows.
    pub fn pin(&self) -> Pin {
        Pin { succession: self.founding.last_succession(), generation: self.claim.tip.generation }
    }

    /// The lineage with the same authorities, and another cluster key.
    pub fn lineage_with(&self, root: &PublicKey, founding: Founding, origin: Origin) -> Lineage {
        let Some(own) = self.founding.lineage() else {
            let (first, successions, enactments) =
                (Authority::single(*root), Vec::new(), Vec::new());
            return Lineage { first, successions, enactments, founding, origin };
        };
        let mut lineage = Lineage { founding, origin, ..own.clone() };
        if own.origin == Origin::Inherited {
            lineage.enactments.push((self.claim.clone(), self.signature));
        }
        lineage
    }

    /// The warrant of the next certificate, if the amendment is valid.
    pub(crate) fn amended(
        &self,
        root: &PublicKey,
        amendment: &Amendment,
    ) -> Result<Warrant, Invalid> {
        let own = *self.founding.unverified();
        let lineage = match amendment {
            Amendment::Succession(signed) => {
                let mut lineage = self.lineage_with(root, own, Origin::Inherited);
                lineage.successions.push(signed.clone());
                lineage
            }
            Amendment::Key(key) => {
                let founding = key.check(&cluster_id(root), &self.founding.authority(root))?;
                let later = Some(founding).filter(|it| it.generation > own.generation);
                self.lineage_with(root, later.ok_or(Invalid)?, Origin::Joint(key.clone()))
            }
        };
        lineage.verify(root).map(|()| Warrant::Lineage(lineage.into()))
    }
}

fn succession(request: &Request) -> Option<&Succession> {
    if let Change::Succeed(succession) = &request.change { Some(succession) } else { None }
}

impl Lineage {
    /// The most changes of the authority in a cluster's life, since every certificate carries them all.
    pub const MAX_SUCCESSIONS: usize = 100;

    fn verify(&self, root: &PublicKey) -> Result<(), Invalid> {
        if !self.first.is_valid()
            || self.first.root() != *root
            || self.successions.len() > Self::MAX_SUCCESSIONS
            || self.successions.len()
                != self.enactments.len() + usize::from(self.origin == Origin::Inherited)
        {
            return Err(Invalid);
        }
        let (cluster, mut authority) = (cluster_id(root), &self.first);
        let (mut previous, mut inherited) = (None, None);
        for (index, signed) in self.successions.iter().enumerate() {
            let request = signed.check(&cluster, authority)?;
            let next = succession(request).filter(|it| it.previous == previous).ok_or(Invalid)?;
            (authority, previous, inherited) =
                (&next.authority, Some(request.hash()), Some(next.founding));
            if let Some((claim, signature)) = self.enactments.get(index) {
                let digest = claim.digest(&Warrant::scope_after(&cluster, previous));
                next.founding.cluster_key.verify(&digest, signature)?;
            }
        }
        let founding = match &self.origin {
            Origin::Inherited => inherited.ok_or(Invalid)?,
            Origin::Dealt(founding) => *founding.check(&cluster, authority)?,
            Origin::Joint(key) => key.check(&cluster, authority)?,
        };
        if founding == self.founding { Ok(()) } else { Err(Invalid) }
    }
}

impl Warrant {
    /// The founding that it claims, without any check.
    pub fn unverified(&self) -> &Founding {
        match self {
            Self::Direct(signed) => signed.unverified(),
            Self::Lineage(lineage) => &lineage.founding,
        }
    }

    /// Checks that it leads from this root to its founding.
    pub fn check(&self, root: &PublicKey) -> Result<&Founding, Invalid> {
        match self {
            Self::Direct(signed) => signed.check(&cluster_id(root), root),
            Self::Lineage(lineage) => lineage.verify(root).map(|()| &lineage.founding),
        }
    }

    /// Its lineage, unless it is direct.
    pub fn lineage(&self) -> Option<&Lineage> {
        if let Self::Lineage(lineage) = self { Some(lineage) } else { None }
    }

    fn successions(&self) -> impl DoubleEndedIterator<Item = &Request> {
        self.lineage().into_iter().flat_map(|it| &it.successions).map(Cosigned::unverified)
    }

    /// The last of its authorities.
    pub fn authority(&self, root: &PublicKey) -> Authority {
        let last = self.successions().next_back().and_then(succession).map(|it| &it.authority);
        let authority = last.or(self.lineage().map(|it| &it.first));
        authority.cloned().unwrap_or_else(|| Authority::single(*root))
    }

    /// The hash of the request that last changed the authority, if any has.
    pub fn last_succession(&self) -> Option<Hash> {
        self.successions().next_back().map(Request::hash)
    }

    /// Whether it has this change of the authority, and so all before. Whoever knows of a change must refuse
    /// every warrant without it.
    pub fn includes(&self, known: Option<Hash>) -> bool {
        known.is_none_or(|known| self.successions().any(|request| request.hash() == known))
    }

    /// Whether its key comes from a rekey, and not from a recovery.
    pub fn is_of_rekey(&self) -> bool {
        let Some(Origin::Joint(key)) = self.lineage().map(|it| &it.origin) else { return false };
        matches!(key.request.unverified().change, Change::Rekey(_))
    }

    /// The scope in which the cluster key signs claims under this warrant.
    pub fn scope(&self, cluster: &Hash) -> Hash {
        self.lineage().map_or(*cluster, |_| Self::scope_after(cluster, self.last_succession()))
    }

    /// The same for any lineage that ends with this succession.
    pub fn scope_after(cluster: &Hash, succession: Option<Hash>) -> Hash {
        Hash::of("dbqs lineage scope", &(cluster, succession))
    }
}

/// A direct warrant keeps the bytes of level 1, which begin with the generation.
impl Serialize for Warrant {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Direct(signed) => signed.serialize(serializer),
            Self::Lineage(lineage) => (LINEAGE_FOLLOWS, lineage).serialize(serializer),
        }
    }
}

struct WarrantVisitor;

impl<'de> Visitor<'de> for WarrantVisitor {
    type Value = Warrant;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a founding or a lineage")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Warrant, A::Error> {
        let short = || A::Error::custom("a warrant ends early");
        let generation = fields.next_element()?.ok_or_else(short)?;
        if generation == LINEAGE_FOLLOWS {
            return fields.next_element()?.map(Warrant::Lineage).ok_or_else(short);
        }
        let (cluster_key, signature): (ThresholdKey, Signature) =
            fields.next_element()?.ok_or_else(short)?;
        Ok(Warrant::Direct(Signed::from_parts(Founding { generation, cluster_key }, signature)))
    }
}

impl<'de> Deserialize<'de> for Warrant {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, WarrantVisitor)
    }
}
