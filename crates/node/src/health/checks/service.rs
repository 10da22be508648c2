//! Whether the membership service can end epochs, and move.

use super::{Finding, ServiceState, Survey, advice, problem, servers};

const SAME_RELEASE: &str =
    "Run the same release of dbqs on every server; `dbqs status` says which runs where.";

pub fn find(survey: &Survey) -> Vec<Finding> {
    let has_seen_two = |id, _: &_| survey.details(id).two_certificates_in.is_some();
    let split = servers(survey, has_seen_two).map(|reporters| {
        problem(
            format!("One epoch has two certificates, according to {}. The servers then follow different configurations, and writes to one side are not seen on the other.", reporters.all),
            "One reporter may be lying. If several say so, stop the clients and the servers of one side, delete the .epoch files beside the profiles, and give that side up with `dbqs admin recover`.",
        )
    });
    split.into_iter().chain(find_hindrances(survey)).collect()
}

fn find_hindrances(survey: &Survey) -> Vec<Finding> {
    let (service, policy) = (survey.configuration.service(), survey.configuration.policy());
    let (size, faults) = (service.members.len(), service.faults());
    let without_share = servers(survey, |id, _| survey.lacks_share(id)).map(|it| it.all);
    let stopped = |cause: String, first: &str| {
        let remedy = format!("{first} `{}`.", survey.recover_command());
        vec![problem(format!("{cause} No epoch can end, and nothing can be changed."), remedy)]
    };
    match survey.service_state() {
        ServiceState::Superseded => {
            return vec![problem(
                "A recovery has founded the cluster again without these servers, and they serve no more.",
                "Name a server of the recovered cluster with `--seed HOST:PORT`. Add these machines to it as new servers.",
            )];
        }
        ServiceState::NoQuorum => {
            let is_missing = |id, _: &_| {
                service.index_of(id).is_some()
                    && (survey.report(id).is_none() || survey.details(id).superseded)
            };
            let missing = servers(survey, is_missing).map(|it| it.all).unwrap_or_default();
            return stopped(
                format!(
                    "The quorum is lost: {} of its {size} members are needed, and it lacks {missing}.",
                    2 * faults + 1
                ),
                "Bring them back. If they are gone for good:",
            );
        }
        ServiceState::NoShares => {
            let lacking = without_share.unwrap_or_default();
            return stopped(
                format!(
                    "It cannot sign: that takes {} shares of the cluster key, and there is none in keys/shares on {lacking}.",
                    faults + 1
                ),
                "Unless a member that is down has one, found the service again, which loses no data:",
            );
        }
        ServiceState::CutOff => {
            return stopped(
                "Its members answer us, and do not hear each other.".into(),
                "Open their UDP ports to each other. If that cannot be done:",
            );
        }
        ServiceState::Divided => {
            let what = "Its members' builds decide differently, and too few agree to sign. No epoch can end, and nothing can be changed.";
            return vec![problem(what, SAME_RELEASE)];
        }
        ServiceState::Overdue => {
            return stopped(
                "Its members answer, and have long been unable to decide.".into(),
                "Read their logs, and restart them. If that does not help:",
            );
        }
        ServiceState::Working => {}
    }
    let deferred = service.move_deferred.then(|| {
        let what = format!("The membership service could not move. Until it does, it keeps its members and tolerates {faults} faulty.");
        problem(what, "Bring back or replace the servers that do not answer.")
    });
    let without_share = without_share.map(|names| {
        let what = format!("There is no share of the cluster key on {names}.");
        // Shares that the authority dealt cannot be rebuilt from the others.
        if service.dealings.is_empty() {
            let every = policy.move_every;
            problem(what, format!("A move of the service deals new ones: `dbqs admin set move_every=1`, and then `dbqs admin set move_every={every}`."))
        } else {
            advice(what, "It is being rebuilt from the other members.")
        }
    });
    let aside = servers(survey, |id, _| survey.stands_aside(id)).map(|servers| {
        let what = format!("The build on {} decides otherwise than the other members, and stands aside when it does. It then counts as failed.", servers.all);
        problem(what, SAME_RELEASE)
    });
    deferred.into_iter().chain(without_share).chain(aside).collect()
}
