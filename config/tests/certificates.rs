#![cfg(test)]

use dbqs_config::{
    Account, Admission, Configuration, Delta, Entry, Policy, Rejected, Roles,
    follow::{Download, Message},
    genesis,
};
use dbqs_crypto::{Hash, PublicKey, Rng, SecretKey};
use rand::SeedableRng;

fn authority() -> SecretKey {
    SecretKey::from_seed(&[1; 32])
}

fn first(servers: usize) -> Delta {
    let admissions = (0..servers).map(|number| Admission {
        salt: [0; 16],
        name: format!("n{number}"),
        key: PublicKey(Hash::of("key", &number).0),
        forward_key: Hash::default(),
        address: format!("n{number}:1"),
        zone: None,
        weight: 1,
        roles: Roles::ALL,
        replaces: None,
    });
    let (policy, rng) = (Policy { tokens: 1, ..Policy::default() }, &mut Rng::seed_from_u64(1));
    genesis::first(&authority(), policy, Default::default(), admissions.collect(), Vec::new(), rng)
        .unwrap()
        .delta
}

fn open(snapshot: Delta) -> Result<Configuration, Rejected> {
    Configuration::from_snapshot(authority().public(), snapshot)
}

#[test]
fn configuration_opens_only_unchanged_and_under_its_own_authority() {
    assert!(open(first(4)).is_ok());
    let stranger = SecretKey::from_seed(&[2; 32]).public();
    assert_eq!(Configuration::from_snapshot(stranger, first(4)).err(), Some(Rejected::Signature));

    let mut padded = first(4);
    padded.changes.push(Entry::Account(stranger, Account { name: "x".into(), revoked: false }));
    assert_eq!(open(padded).err(), Some(Rejected::Contents));

    let mut weakened = first(4);
    weakened.head.policy.resilience.byzantine = 0;
    assert_eq!(open(weakened).err(), Some(Rejected::Contents));

    let mut resigned = first(4);
    resigned.certificate.signature = first(5).certificate.signature;
    assert_eq!(open(resigned).err(), Some(Rejected::Signature));
}

#[test]
fn delta_applies_only_to_its_predecessor_and_never_under_an_older_key() {
    let after = |base: &Configuration, generation| {
        let (policy, rng) = (base.policy().clone(), &mut Rng::seed_from_u64(2));
        genesis::found(&authority(), Some(base), generation, policy, base.roster(), rng).unwrap()
    };
    let base = open(first(4)).unwrap();
    let second = base.apply(after(&base, 2).delta).unwrap();
    assert_eq!(open(first(5)).unwrap().apply(after(&base, 2).delta).err(), Some(Rejected::NotNext));
    assert_eq!(second.apply(after(&second, 1).delta).err(), Some(Rejected::NotNext));
}

#[test]
fn large_configuration_downloads_in_pages_that_are_checked_one_by_one() {
    let whole = open(first(3000)).unwrap();
    let mut download = Download::begin(authority().public(), whole.certificate().clone()).unwrap();
    let (foreign, path) = open(first(3001)).unwrap().pages_from(1).next().unwrap();
    assert!(!download.add(foreign, &path));
    let mut rounds = 0;
    while let Some(Message::WantPages { first, .. }) = download.wanted() {
        let Message::Pages(reply) = Message::pages(&whole, first) else { panic!() };
        assert!(reply.pages.into_iter().all(|(page, path)| download.add(page, &path)));
        rounds += 1;
    }
    assert!(rounds > 1);
    assert_eq!(download.finish().unwrap().snapshot(), whole.snapshot());
}

#[test]
fn every_printed_setting_reads_back() {
    let mut policy = Policy::default();
    for (key, value) in Policy::default().settings() {
        policy.set(&format!("{key}={value}")).unwrap();
    }
    assert_eq!(policy, Policy::default());
    assert!(policy.set("bizantine=1").unwrap_err().to_string().contains("nearest is byzantine"));
}
