//! What the operator is told, for clusters in each kind of trouble.
#![cfg(test)]

use std::sync::Arc;

use dbqs_config::{
    Admission, Configuration, Parameters, Policy, Roles, accusation::Offence, genesis,
};
use dbqs_crypto::{Hash, Rng, SecretKey};
use dbqs_node::health::{Level, ServiceState, Survey, checks};
use dbqs_wire::report::{Details, Host, Report};
use rand::SeedableRng;

fn healthy() -> Details {
    Details { highest_level: dbqs_config::Level::HIGHEST, ..Details::default() }
}

/// A healthy cluster with one server for each entry of `zones`, named n0 and so on.
fn survey(zones: &str, settings: &[&str]) -> Survey {
    let (rng, mut policy) = (&mut Rng::seed_from_u64(1), Policy::default());
    settings.iter().for_each(|setting| policy.set(setting).unwrap());
    let authority = SecretKey::generate(rng);
    let servers = zones.chars().enumerate().map(|(number, zone)| Admission {
        salt: [0; 16],
        name: format!("n{number}"),
        key: SecretKey::generate(rng).public(),
        forward_key: Hash::default(),
        address: format!("n{number}.example.org:7400"),
        zone: Some(zone.into()),
        weight: 1,
        roles: Roles::ALL,
        replaces: None,
    });
    let founded = genesis::first(
        &authority,
        policy,
        Parameters::new(dbqs_config::Level::HIGHEST),
        servers.collect(),
        Vec::new(),
        rng,
    )
    .unwrap();
    let configuration =
        Arc::new(Configuration::from_snapshot(authority.public(), founded.delta).unwrap());
    let host = Host { free_bytes: 1 << 40, reserve_bytes: 1 << 28, udp_buffer_bytes: 8 << 20 };
    let report = Report {
        version: env!("CARGO_PKG_VERSION").into(),
        ready: true,
        has_share: true,
        host,
        ..Report::default()
    };
    let reports = configuration
        .members()
        .map(|(id, _)| (id, (configuration.tip(), report.clone())))
        .collect();
    let details = configuration.members().map(|(id, _)| (id, healthy())).collect();
    Survey { configuration, reports, details, dialled: Default::default() }
}

fn silence(survey: &mut Survey, name: &str) {
    survey.reports.retain(|id, _| survey.configuration.name_of(*id) != name);
}

fn report<'a>(survey: &'a mut Survey, name: &str) -> &'a mut Report {
    &mut survey
        .reports
        .iter_mut()
        .find(|(id, _)| survey.configuration.name_of(**id) == name)
        .unwrap()
        .1
        .1
}

fn verdict(survey: &Survey) -> (Level, usize) {
    (survey.safety().level, survey.safety().spare_failures)
}

fn findings(survey: &Survey) -> Vec<String> {
    checks::ALL.iter().flat_map(|check| check.run(survey)).map(|it| it.what).collect()
}

#[test]
fn spare_failures_count_down_to_unavailable() {
    let mut survey = survey("abcdefg", &["byzantine=2", "ms_faults=2"]);
    assert_eq!(verdict(&survey), (Level::Safe, 2));
    for (name, expected) in
        [("n0", (Level::Safe, 1)), ("n1", (Level::Fragile, 0)), ("n2", (Level::Unavailable, 0))]
    {
        silence(&mut survey, name);
        assert_eq!(verdict(&survey), expected);
    }
}

#[test]
fn weaker_membership_service_sets_the_margin() {
    assert_eq!(verdict(&survey("abcdefg", &["byzantine=2"])), (Level::Safe, 1));
}

#[test]
fn syncing_server_is_no_spare_but_serves() {
    let mut survey = survey("abcd", &[]);
    report(&mut survey, "n0").ready = false;
    report(&mut survey, "n1").ready = false;
    assert_eq!(verdict(&survey), (Level::Fragile, 0));
}

#[test]
fn full_disks_count_as_failures() {
    let mut survey = survey("abcd", &[]);
    report(&mut survey, "n0").disk_nearly_full = true;
    assert_eq!(verdict(&survey), (Level::Fragile, 0));
    report(&mut survey, "n1").disk_nearly_full = true;
    assert!(survey.safety().summary.contains("writes are refused"));
}

#[test]
fn complaints_convict_nobody_and_a_liar_cannot_bury_them() {
    let mut survey = survey("abcd", &[]);
    for reporter in ["n0", "n1"] {
        report(&mut survey, reporter).complaints.push(("n3".into(), "account first".into()));
    }
    report(&mut survey, "n3").suspects =
        ["!", "a", "n0"].map(|it| (it.into(), Offence::TwoVotes)).into();
    assert_eq!(verdict(&survey), (Level::Safe, 1));
    assert_eq!(survey.suspects().iter().map(|it| &it.name).collect::<Vec<_>>(), ["n3", "n0"]);
}

#[test]
fn one_accuser_is_named_but_convicts_nobody() {
    let mut survey = survey("abcd", &[]);
    let accuse = |survey: &mut Survey, reporter, name: &str| {
        report(survey, reporter).suspects.push((name.into(), Offence::TwoVotes))
    };
    accuse(&mut survey, "n0", "n2");
    accuse(&mut survey, "n0", "n3");
    assert_eq!(verdict(&survey), (Level::Safe, 1));
    assert!(
        findings(&survey)
            .iter()
            .any(|it| it.starts_with("Suspected liar: n2") && it.ends_with("according to n0."))
    );
    accuse(&mut survey, "n1", "n2");
    assert_eq!(verdict(&survey), (Level::Fragile, 0));
    accuse(&mut survey, "n1", "n3");
    assert_eq!(verdict(&survey), (Level::Unsafe, 0));
}

#[test]
fn each_trouble_gives_one_finding_that_names_its_server() {
    assert_eq!(findings(&survey("abcde", &[])), [""; 0]);
    let troubles: [(fn(&mut Report), _); 5] = [
        (|it| it.version = "0.0.1".into(), "0.0.1"),
        (|it| it.disk_nearly_full = true, "nearly full"),
        (|it| it.host.free_bytes = 1 << 29, "running low"),
        (|it| it.host.udp_buffer_bytes = 212_992, "UDP"),
        (|it| it.sync.damaged = 1, "damaged"),
    ];
    for (trouble, word) in troubles {
        let mut survey = survey("abcde", &[]);
        trouble(report(&mut survey, "n3"));
        let found = findings(&survey);
        assert!(
            matches!(&found[..], [one] if one.contains(word) && one.contains("n3")),
            "{found:?}"
        );
    }
}

#[test]
fn too_few_zones_and_no_spare_server_are_found() {
    let found = findings(&survey("abca", &[]));
    assert!(
        matches!(&found[..], [zones, spare] if zones.contains("up to 2") && spare.contains("spare")),
        "{found:?}"
    );
}

#[test]
fn endless_report_is_cut() {
    let endless = Report {
        version: "é".repeat(1 << 20),
        suspects: vec![("x".repeat(999), Offence::TwoVotes); 9999],
        ..Report::default()
    };
    assert!(dbqs_crypto::codec::encoded_size(&endless.bounded()) < 8 << 10);
}

fn remedies(survey: &Survey) -> String {
    checks::ALL.iter().flat_map(|check| check.run(survey)).map(|it| it.remedy + "\n").collect()
}

#[test]
fn zone_without_a_spare_is_found_before_its_server_dies() {
    let found = findings(&survey("abcdab", &[]));
    assert!(matches!(&found[..], [one] if one.contains("n2 in c, n3 in d.")), "{found:?}");
    for sound in ["abcdabcd", "abcde"] {
        assert_eq!(findings(&survey(sound, &[])), [""; 0]);
    }
}

#[test]
fn zones_that_differ_only_in_case_are_found() {
    let found = findings(&survey("abcdA", &[]));
    assert!(matches!(&found[..], [one] if one.starts_with("a, A count as different")), "{found:?}");
}

#[test]
fn service_that_is_crowded_in_one_zone_is_found() {
    let found = findings(&survey("aabb", &["byzantine=0"]));
    assert!(found[0].contains("2 of the membership service's 4"), "{found:?}");
}

#[test]
fn lost_quorum_of_a_group_is_cured_by_recover_and_not_by_replace() {
    let mut survey = survey("abcdefg", &[]);
    let service = survey.configuration.service().clone();
    let outside = survey.configuration.members().filter(|(id, _)| service.index_of(*id).is_none());
    let names: Vec<_> = outside.map(|(_, server)| server.name.clone()).collect();
    silence(&mut survey, &names[0]);
    assert!(remedies(&survey).contains(&format!("`dbqs admin replace {} ", names[0])));
    silence(&mut survey, &names[1]);
    let remedies = remedies(&survey);
    assert!(remedies.contains("`dbqs admin recover --lose") && !remedies.contains("replace"));
}

#[test]
fn one_members_word_does_not_stop_the_service_and_two_members_word_does() {
    let troubles = [
        (Details { cut_off: true, ..Details::default() }, ServiceState::CutOff),
        (Details { epoch_overdue: true, ..Details::default() }, ServiceState::Overdue),
        (Details { superseded: true, ..Details::default() }, ServiceState::Superseded),
    ];
    for (details, state) in troubles {
        let mut survey = survey("abcd", &[]);
        let members = survey.configuration.service().members.clone();
        survey.details.insert(members[0], details.clone());
        assert_eq!(survey.service_state(), ServiceState::Working);
        survey.details.insert(members[1], details);
        assert_eq!((survey.service_state(), survey.safety().level), (state, Level::Unavailable));
        assert_eq!(checks::SERVICE.run(&survey).len(), 1);
    }
}
