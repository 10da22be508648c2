//! Servers that do not answer, or do not follow the others.

use dbqs_config::{Server, ServerId, State};
use dbqs_net::Dialled;

use super::{Finding, Named, ServiceState, Survey, advice, problem, replace, servers};

const START_IT: &str = "Start the server, and open its UDP port to the others and to clients.";

/// What a server's silence means for the cluster.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Silent {
    OtherProtocol,
    Unresolved,
    Member,
    BeingReplaced,
    Joining,
    Evicted,
    Removed,
    /// Removed, and its address has gone to another server.
    Displaced,
}

fn classify(survey: &Survey, id: ServerId, server: &Server) -> Option<Silent> {
    if survey.report(id).is_some() {
        return None;
    }
    let mut members = survey.configuration.members().map(|(_, it)| it);
    Some(match (survey.dialled.get(&id), server.state) {
        (Some(Dialled::OtherProtocol), _) => Silent::OtherProtocol,
        (_, State::Retiring) if members.any(|it| it.address == server.address) => Silent::Displaced,
        (_, State::Retiring) => Silent::Removed,
        _ if members.any(|it| it.replaces == Some(id)) => Silent::BeingReplaced,
        (Some(Dialled::Unresolved), _) => Silent::Unresolved,
        (_, State::Joining) => Silent::Joining,
        (_, State::Inactive) => Silent::Evicted,
        _ => Silent::Member,
    })
}

/// `recover` is the command, if a quorum is lost. No other then gets rid of a dead server.
fn explain(kind: Silent, Named { all, each }: Named, recover: Option<&str>) -> Finding {
    let if_gone = |usually: String| match recover {
        Some(recover) => format!("A quorum is lost, so if it is gone for good: `{recover}`."),
        None => format!("If it is gone for good: {usually}."),
    };
    let (remove, dismiss) =
        (format!("`dbqs admin remove {each}`"), format!("`dbqs admin dismiss {each}`"));
    let no_answer = format!("No answer from {all}.");
    match kind {
        Silent::OtherProtocol => problem(
            format!("Another version of the protocol is spoken by {all}."),
            "Upgrade dbqs there or here, whichever is older.",
        ),
        Silent::Unresolved => problem(
            format!("No answer from {all}, whose host name does not resolve here."),
            format!(
                "Mend the name's entry, or run `dbqs admin readdress {each} HOST:PORT`. {}",
                if_gone(replace(&each))
            ),
        ),
        Silent::Member => problem(no_answer, format!("{START_IT} {}", if_gone(replace(&each)))),
        Silent::BeingReplaced => problem(
            no_answer,
            match recover {
                Some(_) => format!("{START_IT} {}", if_gone(String::new())),
                None => "Start the new server that replaces it.".into(),
            },
        ),
        Silent::Joining => problem(
            format!("No answer from {all}, which has not joined yet."),
            format!("{START_IT} To cancel its joining: {remove}."),
        ),
        Silent::Evicted => problem(
            format!("No answer from {all}, which has been evicted."),
            format!(
                "{START_IT} It then rejoins. {}",
                if_gone(format!("{remove}, and then {dismiss}"))
            ),
        ),
        Silent::Removed => advice(
            format!("No answer from the removed {all}."),
            format!("Start it, so that it can hand its data over. {}", if_gone(dismiss)),
        ),
        Silent::Displaced => advice(
            format!(
                "The removed {all} is still listed. Another server has its address now, and must keep running."
            ),
            if_gone(format!("{dismiss}, which drops only the old entry")),
        ),
    }
}

pub fn find(survey: &Survey) -> Vec<Finding> {
    let service = survey.service_state();
    if service == ServiceState::Superseded {
        return Vec::new();
    }
    let lost = survey.lost_servers();
    let has_lost_quorum = service == ServiceState::NoQuorum || survey.has_lost_a_group(&lost);
    let recover = has_lost_quorum.then(|| survey.recover_command());
    let kinds = [
        Silent::Member,
        Silent::OtherProtocol,
        Silent::Unresolved,
        Silent::BeingReplaced,
        Silent::Joining,
        Silent::Evicted,
        Silent::Removed,
        Silent::Displaced,
    ];
    let silent = kinds.into_iter().filter_map(|kind| {
        let named = servers(survey, |id, server| classify(survey, id, server) == Some(kind))?;
        Some(explain(kind, named, recover.as_deref()))
    });
    let superseded = servers(survey, |id, _| survey.details(id).superseded).map(|servers| {
        let cure = recover.as_ref().map_or_else(|| replace(&servers.each), |it| format!("`{it}`"));
        problem(
            format!("Left behind by a recovery, and serving nothing: {}.", servers.all),
            format!("If it does not catch up within a minute, it cannot: {cure}."),
        )
    });
    let is_behind = |id, _: &Server| {
        survey.report(id).is_some() && !survey.is_in_step(id) && !survey.details(id).superseded
    };
    let behind = servers(survey, is_behind).map(|servers| {
        let remedy = "If it lasts, check that the other servers can reach it, and read its log.";
        problem(format!("Several epochs behind: {}.", servers.all), remedy)
    });
    // Otherwise that is a finding about the service, and not about those who cannot hear it.
    let is_cut_off =
        |id, _: &Server| service == ServiceState::Working && survey.details(id).cut_off;
    let cut_off = servers(survey, is_cut_off).map(|servers| {
        problem(
            format!("No quorum of the membership service is heard by {}.", servers.all),
            "Check that it can reach the other servers' UDP ports, and resolve their names.",
        )
    });
    silent.chain(superseded).chain(behind).chain(cut_off).collect()
}
