//! What the holders of the authority, and the sites of a founding, send each other.

use std::sync::LazyLock;

use dbqs_config::{
    Authority, Cosigned, Succession,
    account::{AccountChange, Grant, Rights},
    request::{Change, Request},
};
use dbqs_crypto::{Rng, SecretKey, codec};
use dbqs_membership::{
    Draft,
    ceremony::{
        Ceremony, Participant,
        founding::{Deal, Plan, Receipt, Site},
    },
};
use dbqs_sim::{Machine, World};
use rand::SeedableRng;

use super::{Decoder, PAST, new_world, test_key};

pub const REQUEST: Decoder = Decoder { name: "request", samples: request_samples, run: request };
pub const FOUNDING: Decoder =
    Decoder { name: "founding", samples: founding_samples, run: founding };

fn grant() -> Grant {
    Grant { name: "second".into(), buckets: Some(["a".into()].into()), rights: Rights::READ }
}

fn succession(world: &World) -> Change {
    let (authority, founding) =
        (Authority::single(test_key(9).public()), *world.newest().warrant().unverified());
    Change::Succeed(Succession { authority, previous: None, founding }.into())
}

/// Gives the account a new key, and the cluster a new authority and a new cluster key.
pub fn change_keys(world: &mut World) {
    world.add_key(&world.cluster.account.clone(), grant()).unwrap();
    world.change(succession(world)).unwrap();
    world.cluster.authority = test_key(9);
    world.request(Change::Rekey(world.charter(&world.service())));
    world.expect("the new key signs", |world| world.newest().tip().generation == 1);
}

fn request_samples() -> Vec<Vec<u8>> {
    let mut world = new_world();
    let (account, charter) = (world.cluster.account.public(), world.charter(&[0, 1, 2, 3]));
    let (base, settings) = (world.newest().certificate().hash(), vec!["revoke_grace=1h".into()]);
    let changes = [
        succession(&world),
        Change::Rekey(charter.clone()),
        Change::Refound { charter, base, lost: vec![world.id(0)], settings },
        Change::Account(account, AccountChange::AddKey(test_key(8).public(), grant())),
        Change::Account(account, AccountChange::RetireKey(account)),
        Change::Quota(account, Some(1 << 30)),
        Change::RevokeWithBlobs(account),
    ];
    changes.map(|change| codec::encode(&world.sign(change))).into()
}

/// Runs a request as if the authority had signed it.
fn request(bytes: &[u8]) -> bool {
    let Ok(signed) = codec::decode_bounded::<Cosigned<Request>>(bytes) else { return false };
    let (first, mut draft) = (&PAST.configurations[0], Draft::after(&PAST.configurations[0]));
    let before = draft.roster.clone();
    assert!(draft.run(&signed).is_ok() || draft.roster == before);
    _ = (
        signed.signers(first.cluster()),
        signed.unverified().place(),
        Ceremony::after(first, &signed),
    );
    true
}

/// A founding by two sites, as the second sees it.
struct Founded {
    /// Its state before each of its last three steps.
    states: [Vec<u8>; 3],
    holder: SecretKey,
    server: SecretKey,
    plan: Plan,
    deals: Vec<Deal>,
    receipts: Vec<Receipt>,
}

static FOUNDED: LazyLock<Founded> = LazyLock::new(|| {
    let rng = &mut Rng::seed_from_u64(1);
    let mut sites = [0, 1].map(|number| {
        let (machine, holder) = (Machine::new(number, 2, rng), SecretKey::generate(rng));
        let (account, participant) = (SecretKey::generate(rng).public(), Participant::new(rng));
        (
            Site::new(machine.admission, holder.public(), account, participant).unwrap(),
            holder,
            machine.key,
        )
    });
    let cards = sites.iter().map(|it| it.0.card.clone()).collect();
    let plan = Plan {
        cards,
        need: 2,
        settings: vec!["byzantine=0".into(), "ms_faults=0".into()],
        salt: [0; 16],
    };
    let fresh = codec::encode(&sites[1].0);
    let deals = Vec::from_iter(sites.iter_mut().map(|it| it.0.deal(&plan, &it.1, &it.2).unwrap()));
    let dealt = codec::encode(&sites[1].0);
    let receipts = sites.iter_mut().map(|it| it.0.confirm(&deals, &it.2).unwrap()).collect();
    let [_, (site, holder, server)] = sites;
    Founded { states: [fresh, dealt, codec::encode(&site)], holder, server, plan, deals, receipts }
});

fn founding_samples() -> Vec<Vec<u8>> {
    let Founded { plan, deals, receipts, .. } = &*FOUNDED;
    vec![codec::encode(&(0u8, plan)), codec::encode(&(1u8, deals)), codec::encode(&(2u8, receipts))]
}

/// The first byte picks a step, and the rest are the files for it. A plan holds the cards.
fn founding(bytes: &[u8]) -> bool {
    let Founded { states, holder, server, .. } = &*FOUNDED;
    let Some((&step @ 0..3, files)) = bytes.split_first() else { return false };
    let mut site: Site = codec::decode(&states[usize::from(step)]).unwrap();
    match step {
        0 => {
            codec::decode_bounded(files).is_ok_and(|plan| site.deal(&plan, holder, server).is_ok())
        }
        1 => codec::decode_bounded::<Vec<Deal>>(files)
            .is_ok_and(|it| site.confirm(&it, server).is_ok()),
        _ => codec::decode_bounded::<Vec<Receipt>>(files).is_ok_and(|it| site.finish(&it).is_ok()),
    }
}
