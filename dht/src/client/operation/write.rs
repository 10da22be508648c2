//! A write: ask a quorum for the highest version, sign a higher one, and store that at a quorum.

use dbqs_crypto::Rng;
use rand::Rng as _;

use super::{Answers, Operation, Step, next_version::pick_above};
use crate::{
    client::{
        Context, Found,
        phase::{Plan, ReadPlan, digest_read::Want, read::Values},
    },
    protocol::{
        message::{Intent, Target},
        object::{Draft, Stamp, Version},
    },
};

/// Runs [`Task::Write`](crate::client::Task::Write).
pub struct Write {
    pub draft: Draft,
    /// The last version, if the caller claims that no write has followed it.
    pub after: Option<Version>,
}

impl Write {
    fn sign_at(&self, version: Version) -> Step {
        Step::Sign(self.draft.clone().at_version(version).into())
    }

    fn sign_above(&self, cx: &mut Context, highest: Option<Stamp>) -> Step {
        match pick_above(cx, highest) {
            Ok(version) => self.sign_at(version),
            Err(error) => Step::Finish(Err(error)),
        }
    }
}

impl Operation for Write {
    fn begin(&mut self, rng: &mut Rng) -> Step {
        // Only a record has versions.
        if self.draft.header.record().is_none() {
            return Step::Sign(self.draft.clone().into());
        }
        if let Some(version) = self.after.and_then(|after| after.next_counter(rng.r#gen())) {
            return self.sign_at(version);
        }
        let target = Target::of(&self.draft.header);
        Step::Run(Plan::Read(ReadPlan {
            target,
            values: Values::Unwanted,
            digest: Some(Want::Stamp),
        }))
    }

    fn handle_agreement(
        &mut self,
        cx: &mut Context,
        stamp: Option<Stamp>,
        _: Option<Box<Found>>,
    ) -> Option<Step> {
        Some(self.sign_above(cx, stamp))
    }

    fn handle_answers(&mut self, cx: &mut Context, Answers { query, .. }: Answers) -> Option<Step> {
        query.has_quorum().then(|| self.sign_above(cx, query.highest_stamp()))
    }

    fn intent(&self) -> Intent {
        if self.after.is_some() { Intent::OnlyWriter } else { Intent::Write }
    }

    fn changes_data(&self) -> bool {
        self.draft.header.chunk().is_none()
    }
}
