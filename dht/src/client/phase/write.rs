//! The write phase: sends one signed object, or one seal, until a quorum holds it.

use dbqs_config::{Configuration, Group, Quorum, ServerId};

use super::query::check_header;
use crate::protocol::{
    message::{Action, Answer, Intent},
    object::{Object, Payload},
};

/// A write phase within one epoch.
pub struct WritePhase {
    pub payload: Payload,
    intent: Intent,
    /// Whether each member holds the object. Only a seal can find that one does not.
    holds: Quorum<ServerId, bool>,
}

/// What one answer to a write means.
pub enum Acknowledgement {
    /// The answer counts towards the quorum.
    Counted,
    /// The writer claimed to be the only one, and the replica has proved a newer version.
    OtherWriter,
    /// No correct replica would give this answer.
    Forged,
}

impl WritePhase {
    /// Begins with no answers.
    pub fn new(payload: Payload, intent: Intent, group: &Group) -> Self {
        Self { payload, intent, holds: Quorum::new(group.quorum()) }
    }

    /// What every member is asked.
    pub fn action(&self) -> Action {
        let signed = self.payload.header.signed().clone();
        match self.payload.value.clone() {
            Some(value) => Action::Write { object: Object { signed, value }, intent: self.intent },
            None => Action::Seal(signed),
        }
    }

    /// Takes a member's answer, other than a refusal.
    pub fn add(
        &mut self,
        configuration: &Configuration,
        from: ServerId,
        answer: Answer,
    ) -> Acknowledgement {
        let Payload { header, value } = &self.payload;
        match answer {
            Answer::Written { newer: None } => self.holds.add(from, true),
            Answer::Absent if value.is_none() => self.holds.add(from, false),
            Answer::Written { newer: Some(newer) } if self.intent == Intent::OnlyWriter => {
                return match check_header(configuration, header.key(), newer) {
                    Ok(newer) if newer.stamp() > header.stamp() => Acknowledgement::OtherWriter,
                    _ => Acknowledgement::Forged,
                };
            }
            _ => return Acknowledgement::Forged,
        }
        Acknowledgement::Counted
    }

    /// Whether a quorum holds the object.
    pub fn is_written(&self) -> bool {
        self.holds.reached_by(|holds| *holds)
    }

    /// Whether a quorum has answered, counting those that lack the chunk that was to be sealed.
    pub fn has_quorum(&self) -> bool {
        self.holds.reached()
    }
}
