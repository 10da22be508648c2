//! Forward-secure signatures: whoever steals a key cannot sign for an epoch that it has left.
//!
//! An epoch's 30 bits are six digits, and each digit picks a leaf in a Merkle tree of 32 ed25519
//! keys. The public key is the top tree's root. A leaf of an upper tree signs the root of the tree
//! below it and is erased at once; a leaf of the lowest tree signs messages for one epoch. A tree's
//! secrets come from a hash ratchet, of which only the part for later leaves is kept.
//!
//! Invariants:
//! - A key's epoch only rises, and it keeps no secret from which an earlier epoch's key follows.
//! - The root stays the same for all the epochs that the key serves.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Hash, Invalid, PublicKey, Rng, SecretKey, Signature, keys::derive, merkle};

const LEVELS: usize = 6;
const DIGIT_BITS: usize = 5;
const LEAVES: usize = 1 << DIGIT_BITS;

/// How many epochs a key serves, counted from 0.
pub const EPOCHS: u64 = 1 << (LEVELS * DIGIT_BITS);

type Seed = Zeroizing<[u8; 32]>;

/// A forward-secure secret key, which can sign for its current epoch and for later ones.
#[derive(Serialize, Deserialize)]
pub struct ForwardKey {
    epoch: u64,
    /// The top tree first.
    levels: Vec<Level>,
    /// The seed of this epoch's signing key.
    current: Seed,
}

#[derive(Serialize, Deserialize)]
struct Level {
    leaves: Vec<PublicKey>,
    /// The leaf that `ratchet` yields next. The one before it is in use.
    next: usize,
    ratchet: Seed,
    /// The signature by the leaf in use over the root of the tree below.
    endorsement: Option<Signature>,
}

/// Ties one epoch's ed25519 key to the root of a forward-secure key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct EpochProof([Link; LEVELS]);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Link {
    key: PublicKey,
    path: merkle::Path,
    endorsement: Option<Signature>,
}

/// The signing key of one epoch. Drop it on leaving that epoch.
pub struct EpochSigner {
    pub key: SecretKey,
    pub proof: EpochProof,
}

fn digit(epoch: u64, level: usize) -> usize {
    (epoch >> ((LEVELS - 1 - level) * DIGIT_BITS)) as usize % LEAVES
}

fn leaf_hash(key: &PublicKey) -> Hash {
    Hash::of("dbqs forward leaf", key)
}

fn endorsed(root: &Hash) -> Hash {
    Hash::of("dbqs forward subtree", root)
}

fn expand(seed: &Seed, what: &str) -> Seed {
    derive("dbqs forward ratchet", seed, what.as_bytes())
}

impl Level {
    fn grow(ratchet: Seed) -> Self {
        let seeds = std::iter::successors(Some(ratchet.clone()), |seed| Some(expand(seed, "next")));
        let keys =
            seeds.take(LEAVES).map(|seed| SecretKey::from_seed(&expand(&seed, "key")).public());
        Self { leaves: keys.collect(), next: 0, ratchet, endorsement: None }
    }

    fn tree(&self) -> merkle::Tree {
        merkle::Tree::new(self.leaves.iter().map(leaf_hash).collect())
    }

    /// Turns the ratchet past `leaf`, and gives that leaf's seed.
    fn take(&mut self, leaf: usize) -> Seed {
        loop {
            let following = expand(&self.ratchet, "next");
            let seed = std::mem::replace(&mut self.ratchet, following);
            self.next += 1;
            if self.next > leaf {
                return seed;
            }
        }
    }
}

impl ForwardKey {
    /// Makes a new key, at epoch 0.
    pub fn generate(rng: &mut Rng) -> Self {
        let top = Level::grow(Zeroizing::new(rand::Rng::r#gen(rng)));
        let mut key = Self { epoch: 0, levels: vec![top], current: Seed::default() };
        key.descend();
        key
    }

    /// The earliest epoch that the key can still sign for.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The public key: the root of the top tree.
    pub fn root(&self) -> Hash {
        self.levels.first().map(|top| top.tree().root()).unwrap_or_default()
    }

    /// Moves on to `epoch` and forgets every earlier one. Says whether anything changed.
    pub fn advance(&mut self, epoch: u64) -> bool {
        if epoch <= self.epoch {
            return false;
        }
        let kept =
            (0..LEVELS).take_while(|level| digit(epoch, *level) == digit(self.epoch, *level));
        self.levels.truncate(if epoch < EPOCHS { kept.count() + 1 } else { 0 });
        self.epoch = epoch;
        self.current = Seed::default();
        self.descend();
        true
    }

    /// Moves the lowest tree that is left to the epoch's leaf, and grows those below it.
    fn descend(&mut self) {
        loop {
            let depth = self.levels.len();
            let Some(level) = self.levels.last_mut() else { return };
            let seed = level.take(digit(self.epoch, depth - 1));
            if depth == LEVELS {
                self.current = expand(&seed, "key");
                return;
            }
            let below = Level::grow(expand(&seed, "subtree"));
            let key = SecretKey::from_seed(&expand(&seed, "key"));
            level.endorsement = Some(key.sign(&endorsed(&below.tree().root())));
            self.levels.push(below);
        }
    }

    /// The signer for `epoch`, if that is the epoch that the key is at.
    pub fn signer(&self, epoch: u64) -> Option<EpochSigner> {
        if epoch != self.epoch {
            return None;
        }
        let links = self.levels.iter().map(|level| {
            let leaf = level.next.checked_sub(1)?;
            let key = *level.leaves.get(leaf)?;
            Some(Link { key, path: level.tree().path(leaf), endorsement: level.endorsement })
        });
        let proof = EpochProof(links.collect::<Option<Vec<_>>>()?.try_into().ok()?);
        Some(EpochSigner { key: SecretKey::from_seed(&self.current), proof })
    }
}

impl EpochProof {
    /// The key that signs in `epoch` for the forward-secure key with this root.
    pub fn verify(&self, root: &Hash, epoch: u64) -> Result<PublicKey, Invalid> {
        let mut above: Option<&Link> = None;
        for (level, link) in self.0.iter().enumerate() {
            let place = (link.path.index as usize, link.path.count as usize);
            if epoch >= EPOCHS || place != (digit(epoch, level), LEAVES) {
                return Err(Invalid);
            }
            let tree = link.path.root(leaf_hash(&link.key))?;
            match above {
                Some(above) => {
                    above.key.verify(&endorsed(&tree), &above.endorsement.ok_or(Invalid)?)?
                }
                None if tree == *root => {}
                None => return Err(Invalid),
            }
            above = Some(link);
        }
        above.map(|lowest| lowest.key).ok_or(Invalid)
    }
}
