//! A founding among sites, with no dealer.

use dbqs_config::{
    ceremony::{self, Pledge, Reveal},
    cluster_id,
};
use dbqs_crypto::{Hash, Rng, SecretKey, Signed, codec, resharing::Dealer, threshold::Share};
use dbqs_membership::ceremony::{
    Participant,
    founding::{Deal, FoundingError, Plan, Site},
};
use dbqs_sim::{Cluster, Machine, World};
use rand::SeedableRng;

use crate::support::{assert_whole, fill, setup};

#[derive(Debug, Clone, Copy)]
pub enum FalseDealing {
    /// One member's row is not the one that the dealing commits to.
    Row,
    /// It deals another secret than it has pledged, and does have that one.
    OtherSecret,
    /// It cannot sign with the secret that it deals.
    Possession,
}

pub const FALSE_DEALINGS: [FalseDealing; 3] =
    [FalseDealing::Row, FalseDealing::OtherSecret, FalseDealing::Possession];

/// A false reveal of the member with this index and key, in the ceremony with this scope and these pledges.
pub fn falsify(
    lie: FalseDealing,
    honest: &Signed<Reveal>,
    (scope, pledges): (&Hash, &[Pledge]),
    (dealer, key): (usize, &SecretKey),
) -> Signed<Reveal> {
    let (scope, mut reveal) =
        (Hash::of("dbqs reveal scope", &(scope, pledges)), honest.unverified().clone());
    let other = Share::generate(&mut Rng::seed_from_u64(0));
    match lie {
        FalseDealing::Row => reveal.rows.swap(0, 1),
        FalseDealing::OtherSecret => {
            reveal.dealing = Dealer::new(&other, &scope, 1).unwrap().dealing()
        }
        FalseDealing::Possession => {}
    }
    if !matches!(lie, FalseDealing::Row) {
        reveal.possession = other.sign(&Hash::of("dbqs possession", &(scope, dealer))).unwrap();
    }
    Signed::new(reveal, &scope, key)
}

struct Organisation {
    machine: Machine,
    holder: SecretKey,
    account: SecretKey,
    /// Its site, as its disk has it.
    saved: Vec<u8>,
}

impl Organisation {
    /// Takes a step three times: it crashes before it saves, then before it hands its file on, and then does not.
    fn step<T: PartialEq + std::fmt::Debug>(&mut self, step: impl Fn(&mut Site, &Self) -> T) -> T {
        let [first, second, third] = [false, true, true].map(|saves| {
            let mut site: Site = codec::decode(&self.saved).unwrap();
            let file = step(&mut site, self);
            if saves {
                self.saved = codec::encode(&site);
            }
            file
        });
        assert_eq!((&first, &second), (&third, &third));
        third
    }

    fn site(&self) -> Site {
        codec::decode(&self.saved).unwrap()
    }
}

/// Sites that have dealt.
fn dealt(count: usize, rng: &mut Rng) -> (Vec<Organisation>, Plan, Vec<Deal>) {
    let new = |number| {
        let (machine, holder, account) =
            (Machine::new(number, 0, rng), SecretKey::generate(rng), SecretKey::generate(rng));
        let site = Site::new(
            machine.admission.clone(),
            holder.public(),
            account.public(),
            Participant::new(rng),
        );
        Organisation { machine, holder, account, saved: codec::encode(&site.unwrap()) }
    };
    let mut all = Vec::from_iter((0..count).map(new));
    let cards = all.iter().map(|it| it.site().card).collect();
    let plan =
        Plan { cards, need: 3, settings: setup(count, &["tokens=2"]).settings, salt: [1; 16] };
    let deal =
        |site: &mut Site, it: &Organisation| site.deal(&plan, &it.holder, &it.machine.key).unwrap();
    let deals = all.iter_mut().map(|it| it.step(deal)).collect();
    (all, plan, deals)
}

#[test]
fn sites_found_one_cluster_although_each_crashes_in_every_step() {
    for count in [4, 6] {
        let mut rng = Rng::seed_from_u64(count as u64);
        let (mut all, plan, deals) = dealt(count, &mut rng);
        let confirm =
            |site: &mut Site, it: &Organisation| site.confirm(&deals, &it.machine.key).unwrap();
        let receipts = Vec::from_iter(all.iter_mut().map(|it| it.step(confirm)));
        let first = all[0].site().finish(&receipts).unwrap().0;
        let cluster = Cluster {
            root: *first.root(),
            authority: all[0].holder.clone(),
            cosigners: all[2..4].iter().map(|it| it.holder.clone()).collect(),
            account: all[1].account.clone(),
            first: first.snapshot(),
        };
        let finish = |mut it: Organisation| {
            let (own, share) = it.site().finish(&receipts).unwrap();
            assert_eq!(own.snapshot(), first.snapshot());
            it.machine.admission = plan.admission(&it.site().card);
            it.machine.provision(&cluster, own.snapshot(), share);
            it.machine
        };
        let machines = all.into_iter().map(finish).collect();
        let mut world = World::of(cluster, machines, 2, rng);
        fill(&mut world, 10, 8);
        world.set(&["move_every=1"]).unwrap();
        world.join(Some(0));
        world.settle();
        assert_whole(&mut world, 10, 8);
    }
}

#[test]
fn lying_dealer_is_named_and_no_cluster_comes_of_it() {
    for lie in FALSE_DEALINGS {
        let (all, plan, mut deals) = dealt(5, &mut Rng::seed_from_u64(1));
        let request = plan.check().unwrap().1;
        let charter = request.change.charter().unwrap();
        let site_of = |member: usize| {
            all.iter().position(|it| it.machine.key.public() == charter.members[member].1).unwrap()
        };
        let pledges = Vec::from_iter((0..4).map(|member| plan.cards[site_of(member)].pledge));
        let (scope, liar) =
            (ceremony::scope(&cluster_id(&plan.authority().root()), &request), site_of(2));
        let reveal = deals[liar].reveal.as_mut().unwrap();
        *reveal = falsify(lie, reveal, (&scope, &pledges), (2, &all[liar].machine.key));

        // A false row shows only to the member that it is for. Without that one's receipt, nobody finishes.
        let confirms = |member: usize| {
            all[site_of(member)].site().confirm(&deals, &all[site_of(member)].machine.key)
        };
        assert_eq!(confirms(0), Err(FoundingError::FalseDealing(format!("n{liar}"))), "{lie:?}");
        assert_eq!(confirms(3).is_ok(), matches!(lie, FalseDealing::Row));
        // The other lies show in what is public, and so also to a site that gets no row.
        let outsider =
            all.iter().find(|it| charter.index_of(&it.machine.key.public()).is_none()).unwrap();
        let confirmed = outsider.site().confirm(&deals, &outsider.machine.key);
        assert_eq!(confirmed.is_ok(), matches!(lie, FalseDealing::Row), "{lie:?}");
    }
}

#[test]
fn site_signs_one_plan_and_finishes_only_with_every_receipt_for_it() {
    let rng = &mut Rng::seed_from_u64(1);
    let ((mut all, plan, deals), (mut strangers, _, their_deals)) = (dealt(4, rng), dealt(4, rng));
    let (own, weaker) = (&all[0], Plan { need: 1, ..plan });
    assert_eq!(
        own.site().deal(&weaker, &own.holder, &own.machine.key),
        Err(FoundingError::SignedOther)
    );
    let mixed = [&deals[..3], &their_deals[3..]].concat();
    assert_eq!(
        own.site().confirm(&mixed, &own.machine.key),
        Err(FoundingError::Foreign("n3".into()))
    );

    let confirm = |it: &mut Organisation, deals: &[Deal]| {
        it.step(|site, it| site.confirm(deals, &it.machine.key).unwrap())
    };
    let mut receipts = Vec::from_iter(all[..3].iter_mut().map(|it| confirm(it, &deals)));
    assert_eq!(all[0].site().finish(&receipts).err(), Some(FoundingError::Missing("n3".into())));
    receipts.push(confirm(&mut strangers[3], &their_deals));
    assert_eq!(all[0].site().finish(&receipts).err(), Some(FoundingError::Foreign("n3".into())));
}
