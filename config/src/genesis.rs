//! Configurations that the authority signs itself: the first, and one after a disaster.

use std::collections::BTreeSet;

use dbqs_crypto::{
    Hash, Invalid, PublicKey, Purpose, Rng, SecretKey, Signed,
    threshold::{self, Share},
};

use crate::{
    Account, Admission, BadField, Certificate, Claim, Committees, Configuration, Delta, Epoch,
    Founding, Head, Parameters, Policy, Roster, ServerId, Service, State, Tip, cluster_id, draw,
};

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

/// Makes the first configuration of a cluster, with all its servers active.
pub fn first(
    authority: &SecretKey,
    policy: Policy,
    parameters: Parameters,
    servers: Vec<Admission>,
    accounts: Vec<(String, PublicKey)>,
    rng: &mut Rng,
) -> Result<Founded, GenesisError> {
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
    for (name, key) in accounts {
        roster.accounts.insert(key, Account { name, revoked: false });
    }
    found(authority, None, 0, policy, &roster, rng)
}

/// Deals a new cluster key, and signs with it the configuration after `base`, or the first one if
/// there is no `base`.
pub fn found(
    authority: &SecretKey,
    base: Option<&Configuration>,
    generation: u32,
    policy: Policy,
    roster: &Roster,
    rng: &mut Rng,
) -> Result<Founded, GenesisError> {
    let servers = || roster.servers.values();
    let (needed, have) =
        (policy.resilience.group_size(), servers().filter(|it| it.stores()).count());
    if have < needed {
        let key = "byzantine or crash";
        return Err(GenesisError::TooFew { role: "storage", key, needed, have });
    }
    let seed = Hash(rand::Rng::r#gen(rng));
    let needed = policy.service_size();
    let members = draw::service(&seed, roster, needed).ok_or_else(|| {
        let have = servers().filter(|server| server.may_serve_membership()).count();
        GenesisError::TooFew { role: "membership", key: "ms_faults", needed, have }
    })?;

    let epoch = base.map_or(Epoch::FIRST, |base| base.epoch().next());
    let (commitment, shares) = threshold::deal(policy.ms_faults.into(), needed, rng);
    let service = Service {
        members: members.clone(),
        commitment: commitment.clone(),
        formed: epoch,
        attempt: 0,
        dealings: Vec::new(),
        move_deferred: false,
    };
    let unseated = Committees { seats: Vec::new(), drawn: epoch };
    let committees = draw::committees(&seed, &policy, roster, &service, unseated);
    let head = Head { policy, service, committees };

    let cluster = cluster_id(&authority.public());
    let roster = roster.advanced(epoch, []);
    let previous = base.map(|base| base.certificate().hash()).unwrap_or_default();
    let claim = Claim::new(Tip { generation, epoch }, previous, &head, &roster);
    let digest = claim.digest(&cluster);
    let parts = shares.iter().map(|share| share.sign(&digest)).collect::<Result<Vec<_>, _>>()?;
    let signature = commitment.combine(&digest, parts.into_iter().enumerate())?;
    let founding = Founding { generation, cluster_key: commitment.cluster_key()? };
    let certificate =
        Certificate { founding: Signed::new(founding, &cluster, authority), claim, signature };
    let changes = roster.changes_from(base.map_or(&Roster::default(), Configuration::roster));
    let shares = members.into_iter().zip(shares).collect();
    Ok(Founded { delta: Delta { certificate, head, changes }, shares })
}
