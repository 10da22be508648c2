//! Asks every member of an object's group what it holds, for `dbqs locate`. It changes nothing.

use std::time::Duration;

use dbqs_config::Configuration;
use dbqs_crypto::Rng;

use super::{Answers, Operation, Step};
use crate::{
    client::{
        Context, Done, Located, Shortfall,
        phase::{Plan, ReadPlan, query::Query, read::Values, round::Round},
    },
    protocol::message::Target,
};

const PATIENCE: Duration = Duration::from_secs(2);

/// Runs [`Task::Locate`](crate::client::Task::Locate).
pub struct Locate(pub Target);

impl Operation for Locate {
    fn begin(&mut self, _: &mut Rng) -> Step {
        Step::Run(Plan::Read(ReadPlan {
            target: self.0.clone(),
            values: Values::Unwanted,
            digest: None,
        }))
    }

    fn handle_answers(
        &mut self,
        cx: &mut Context,
        Answers { query, round, .. }: Answers,
    ) -> Option<Step> {
        let located =
            round.has_all_answers().then(|| self.partial_result(cx.configuration, round, query));
        located.flatten().map(|located| Step::Finish(Ok(located)))
    }

    fn patience(&self) -> Option<Duration> {
        Some(PATIENCE)
    }

    fn partial_result(
        &self,
        configuration: &Configuration,
        round: &Round,
        query: &Query,
    ) -> Option<Done> {
        let replicas = round.shortfalls().map(|(id, shortfall)| {
            let shown = query.shown_by(id).cloned();
            (configuration.name_of(id), shown.ok_or(shortfall.unwrap_or(Shortfall::Silent)))
        });
        Some(Done::Located(Located { epoch: round.tip.epoch, replicas: replicas.collect() }))
    }
}
