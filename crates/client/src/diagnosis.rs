//! Turns a failed operation into an [`Error`] that says, for each server, what was really wrong.

use dbqs_client_core::ClientCore;
use dbqs_config::Server;
use dbqs_crypto::PublicKey;
use dbqs_dht::{
    client::{Failure, OperationError, Shortfall},
    protocol::message::Refusal,
};
use dbqs_net::{Dialled, Transport};

use crate::{
    Error, ServerProblem,
    error::{OTHER_CLUSTER, SUPERSEDED},
};

/// Enough to show a pattern, in a cluster of any size.
const SERVERS_NAMED: usize = 16;

/// What the driver knows of the servers, lent for one call.
#[doc(hidden)]
pub struct Diagnosis<'a> {
    pub(crate) core: &'a ClientCore,
    pub(crate) transport: &'a Transport,
    pub(crate) seeds: &'a [String],
}

#[doc(hidden)]
impl Diagnosis<'_> {
    /// About the longest round trip to any server that has answered.
    pub fn distance(&self) -> std::time::Duration {
        self.transport.distance()
    }

    pub fn dialled(&self, address: &str) -> Dialled {
        self.transport.dialled(address)
    }

    /// Why nothing of use has come from `address`, where the server with the key `expected` is.
    fn silence(&self, address: &str, expected: Option<PublicKey>) -> &'static str {
        match self.dialled(address) {
            Dialled::Reached(key) if self.core.is_foreign(&key) => OTHER_CLUSTER,
            Dialled::Reached(_) if self.core.is_superseded() => SUPERSEDED,
            Dialled::Reached(key) if expected.is_some_and(|expected| expected != key) => {
                "did not answer, and another server did at the same address"
            }
            Dialled::Reached(_) if expected.is_none() => "sent no configuration",
            Dialled::Reached(_) | Dialled::NoAnswer => "did not answer",
            Dialled::Unresolved => "has a host name that does not resolve",
            Dialled::OtherProtocol => "speaks another version of the protocol",
        }
    }

    fn servers(&self) -> impl Iterator<Item = &Server> {
        let members = self.core.configuration().into_iter().flat_map(|it| it.members());
        members.map(|(_, server)| server).filter(|server| server.state.is_placed())
    }

    fn problem(&self, (name, shortfall): (String, Shortfall)) -> ServerProblem {
        let problem = match self.servers().find(|server| server.name == name) {
            Some(server) if shortfall == Shortfall::Silent => {
                self.silence(&server.address, Some(server.key)).into()
            }
            _ => shortfall.to_string(),
        };
        ServerProblem { server: name, problem }
    }

    /// For when no server has answered: those that are known by name, or else the seeds.
    pub fn all_silent(&self) -> Error {
        let mut names: Vec<_> = self.servers().map(|server| server.name.clone()).collect();
        names.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        names.truncate(SERVERS_NAMED);
        self.explain(Failure { error: OperationError::NotFresh(names), outcome_unknown: false })
    }

    pub(crate) fn explain(&self, mut failure: Failure) -> Error {
        let problems = match &mut failure.error {
            OperationError::Refused(refusing)
                if refusing.iter().all(|it| it.1 == Shortfall::Refused(Refusal::OverQuota)) =>
            {
                return Error::OverQuota { outcome_unknown: failure.outcome_unknown };
            }
            OperationError::NoQuorum { missing, .. } | OperationError::Refused(missing) => {
                missing.drain(..).map(|it| self.problem(it)).collect()
            }
            OperationError::NotFresh(_)
                if self.core.configuration().is_none() || self.core.is_superseded() =>
            {
                let problem = |seed: &String| ServerProblem {
                    server: seed.clone(),
                    problem: self.silence(seed, None).into(),
                };
                self.seeds.iter().map(problem).collect()
            }
            OperationError::NotFresh(silent) => {
                silent.drain(..).map(|name| self.problem((name, Shortfall::Silent))).collect()
            }
            _ => Vec::new(),
        };
        Error::from_failure(failure, problems)
    }
}
