//! Configurations that no membership service has decided: the first, and one after a disaster.

use std::collections::BTreeSet;

use dbqs_crypto::{
    Hash, Invalid, PublicKey, Purpose, Rng, SecretKey, Signed,
    threshold::{self, Commitment, Share, ThresholdSignature},
};

use crate::{
    Admission, Authority, BadField, Certificate, Claim, Committees, Configuration, Cosigned, Delta,
    Entry, Epoch, Founding, Head, Origin, Parameters, Policy, Roster, ServerId, Service, State,
    Tip, Warrant, cluster_id, draw,
};

/// Such a configuration, but for its certificate's warrant and signature.
pub struct Unsigned {
    pub claim: Claim,
    head: Head,
    changes: Vec<Entry>,
}

/// What such a configuration is to hold.
pub struct Outline<'a> {
    /// The one before, unless it is the first.
    pub base: Option<&'a Configuration>,
    pub policy: Policy,
    pub roster: Roster,
}

/// A configuration under a new cluster key, with the key share of each member of its service.
pub struct Founded {
    pub delta: Delta,
    pub shares: Vec<(ServerId, Share)>,
}

/// Why the authority could not make a configuration.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum GenesisError {
    #[error(transparent)]
    Field(#[from] BadField),
    #[error("two servers have the name or address {0}")]
    Duplicate(String),
    #[error(
        "this policy needs {needed} servers with the {role} role, and there are {have}; add servers, or lower {key}"
    )]
    TooFew { role: &'static str, key: &'static str, needed: usize, have: usize },
    #[error(transparent)]
    Dealing(#[from] Invalid),
}

impl Outline<'_> {
    /// The first configuration of a cluster, with all its servers active.
    pub fn first(
        policy: Policy,
        parameters: Parameters,
        servers: Vec<Admission>,
        accounts: Vec<(String, PublicKey)>,
    ) -> Result<Self, GenesisError> {
        let mut roster = Roster { parameters, ..Roster::default() };
        let mut taken = BTreeSet::new();
        for admission in servers {
            admission.check()?;
            for unique in [admission.name.to_lowercase(), admission.address.to_lowercase()] {
                if !taken.insert(unique.clone()) {
                    return Err(GenesisError::Duplicate(unique));
                }
            }
            let id = admission.id();
            roster.servers.insert(id, admission.into_server(State::Active, Epoch::FIRST).into());
        }
        accounts.into_iter().for_each(|(name, key)| roster.grant(name, key));
        Ok(Self { base: None, policy, roster })
    }

    /// Draws the membership service. Fails if there are too few servers for that, or for a group.
    pub fn draw_service(&self, seed: &Hash) -> Result<Vec<ServerId>, GenesisError> {
        let servers = || self.roster.servers.values();
        let (needed, have) =
            (self.policy.resilience.group_size(), servers().filter(|it| it.stores()).count());
        if have < needed {
            let key = "byzantine or crash";
            return Err(GenesisError::TooFew { role: "storage", key, needed, have });
        }
        let needed = self.policy.service_size();
        draw::service(seed, &self.roster, needed).ok_or_else(|| {
            let have = servers().filter(|server| server.may_serve_membership()).count();
            GenesisError::TooFew { role: "membership", key: "ms_faults", needed, have }
        })
    }

    /// The configuration in which `members` hold the key shares of `commitment`. `seed` draws the committees.
    pub fn under(
        &self,
        generation: u32,
        (members, commitment): (Vec<ServerId>, Commitment),
        seed: &Hash,
    ) -> Unsigned {
        let Self { base, policy, roster } = self;
        let epoch = base.map_or(Epoch::FIRST, |base| base.epoch().next());
        let service = Service::without_dealings(members, commitment, epoch);
        let unseated = Committees { seats: Vec::new(), drawn: epoch };
        let committees = draw::committees(seed, policy, roster, &service, unseated);
        let head = Head { policy: policy.clone(), service, committees };
        let roster = roster.advanced(epoch, []);
        let previous = base.map(|base| base.certificate().hash()).unwrap_or_default();
        let claim = Claim::new(Tip { generation, epoch }, previous, &head, &roster);
        let changes = roster.changes_from(base.map_or(&Roster::default(), Configuration::roster));
        Unsigned { claim, head, changes }
    }
}

impl Unsigned {
    /// Completes it with the members' signature shares, which come in order.
    pub fn sign(
        self,
        root: &PublicKey,
        founding: Warrant,
        shares: impl IntoIterator<Item = ThresholdSignature>,
    ) -> Result<Delta, Invalid> {
        let Self { claim, head, changes } = self;
        let digest = claim.digest(&founding.scope(&cluster_id(root)));
        let signature = head.service.commitment.combine(&digest, shares.into_iter().enumerate())?;
        Ok(Delta { certificate: Certificate { founding, claim, signature }, head, changes })
    }
}

/// Makes the first configuration of a cluster whose authority is one key.
pub fn first(
    authority: &SecretKey,
    policy: Policy,
    parameters: Parameters,
    servers: Vec<Admission>,
    accounts: Vec<(String, PublicKey)>,
    rng: &mut Rng,
) -> Result<Founded, GenesisError> {
    let Outline { policy, roster, .. } = Outline::first(policy, parameters, servers, accounts)?;
    found(authority, None, 0, policy, &roster, rng)
}

/// Deals a new cluster key, and signs with it the configuration after `base`, or the first one if
/// there is no `base`. It verifies only if the authority needs no other key than this one.
pub fn found(
    authority: &SecretKey,
    base: Option<&Configuration>,
    generation: u32,
    policy: Policy,
    roster: &Roster,
    rng: &mut Rng,
) -> Result<Founded, GenesisError> {
    let (outline, seed) =
        (Outline { base, policy, roster: roster.clone() }, Hash(rand::Rng::r#gen(rng)));
    let members = outline.draw_service(&seed)?;
    let (commitment, shares) = threshold::deal(outline.policy.ms_faults.into(), members.len(), rng);
    let root = base.map_or(authority.public(), |base| *base.root());
    let (cluster, founding) =
        (cluster_id(&root), Founding { generation, cluster_key: commitment.cluster_key()? });
    let is_direct = |base: &&Configuration| {
        base.certificate().pin().succession.is_none()
            && *base.authority() == Authority::single(root)
    };
    let warrant = match base.filter(|base| !is_direct(base)) {
        Some(base) => {
            let origin = Origin::Dealt(Cosigned::unsigned(founding).signed_by(&cluster, authority));
            Warrant::Lineage(base.certificate().lineage_with(&root, founding, origin).into())
        }
        None => Warrant::Direct(Signed::new(founding, &cluster, authority)),
    };
    let unsigned = outline.under(generation, (members.clone(), commitment), &seed);
    let digest = unsigned.claim.digest(&warrant.scope(&cluster));
    let parts = shares.iter().map(|share| share.sign(&digest)).collect::<Result<Vec<_>, _>>()?;
    let delta = unsigned.sign(&root, warrant, parts)?;
    Ok(Founded { delta, shares: members.into_iter().zip(shares).collect() })
}
