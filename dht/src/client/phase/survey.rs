//! Asks a record's group whether any entry needs an upload's chunks.
//!
//! The chunks may go only on the word of a quorum, which has a correct member in common with any that holds an
//! entry. A liar that says "needed" is outvoted, and so cannot keep garbage.

use std::collections::BTreeMap;

use dbqs_config::{ServerId, Time};

use super::round::{Round, WAIT_FOR_THE_REST};
use crate::protocol::entry::{Survey, Surveyed};

/// The phase of a survey, within one epoch.
pub struct SurveyPhase {
    pub survey: Survey,
    pub answers: BTreeMap<ServerId, Surveyed>,
}

impl SurveyPhase {
    /// What the answers so far show, once further ones are not worth waiting for.
    pub fn outcome(&self, now: Time, round: &Round) -> Option<Surveyed> {
        let count = |wanted| self.answers.values().filter(|it| **it == wanted).count();
        let (quorum, one_correct) = (round.group.quorum(), round.group.resilience.one_correct());
        let needless = self.answers.len() - count(Surveyed::Needed);
        if needless < quorum {
            let is_settled = count(Surveyed::Needed) >= one_correct || round.has_all_answers();
            return is_settled.then_some(Surveyed::Needed);
        }
        if count(Surveyed::NoEntries) >= quorum {
            return Some(Surveyed::NoEntries);
        }
        if count(Surveyed::Removed) >= one_correct {
            return Some(Surveyed::Removed);
        }
        // This answer makes the chunks wait longest, so it should not be a liar's alone.
        (round.has_all_answers() || round.has_waited(now, WAIT_FOR_THE_REST * 20))
            .then_some(Surveyed::Unnamed)
    }
}
