//! Lies within PBFT, signed with the liar's real key.

use dbqs_crypto::{Hash, Purpose, Rng, SecretKey, Signed};
use dbqs_pbft::message::{Batch, Message, NewView, Phase, Proof, Proven, ViewChange, Vote};
use rand::Rng as _;

use super::Lie;

pub struct Forger<'a> {
    pub key: &'a SecretKey,
    pub scope: Hash,
    pub members: usize,
}

/// Another batch, the same for every receiver that is lied to.
fn other(batch: &Batch) -> Batch {
    Batch(batch.0.iter().rev().take(batch.0.len().saturating_sub(1)).cloned().collect())
}

impl Forger<'_> {
    fn sign<T: Purpose>(&self, body: T) -> Signed<T> {
        Signed::new(body, &self.scope, self.key)
    }

    /// Every signature in it is the liar's own.
    fn fake_proof(&self, statement: Vote) -> Proof<Vote> {
        let signature = self.key.sign(&statement.digest(&self.scope));
        let quorum = self.members - (self.members - 1) / 3;
        Proof { statement, signatures: (0..quorum).map(|member| (member, signature)).collect() }
    }

    /// `proposed` remembers the last other batch, so that later votes can back it.
    pub fn distort(
        &self,
        lie: Lie,
        to: usize,
        message: Message,
        proposed: &mut Batch,
        rng: &mut Rng,
    ) -> Message {
        match (lie, message) {
            (Lie::Equivocate, Message::Propose { vote, batch }) if to.is_multiple_of(2) => {
                *proposed = other(&batch);
                Message::Propose {
                    vote: self.sign(Vote { batch: proposed.hash(), ..*vote.unverified() }),
                    batch: proposed.clone(),
                }
            }
            (Lie::Equivocate, Message::Vote(vote)) if to.is_multiple_of(2) => {
                Message::Vote(self.sign(Vote { batch: proposed.hash(), ..*vote.unverified() }))
            }
            (Lie::ForgeViewChange, Message::Vote(vote)) if rng.gen_bool(0.5) => {
                // As a primary, it fills a slot that the view change has settled.
                let vote = Vote {
                    phase: Phase::Prepare,
                    batch: Batch::default().hash(),
                    ..*vote.unverified()
                };
                Message::Propose { vote: self.sign(vote), batch: Batch::default() }
            }
            (Lie::ForgeViewChange, Message::ViewChange { change, batches }) => {
                let honest = change.unverified().clone();
                let emptied = |proof: &Proof<Vote>| {
                    self.fake_proof(Vote {
                        view: honest.view - 1,
                        batch: Batch::default().hash(),
                        ..proof.statement
                    })
                };
                let prepared: Vec<_> =
                    honest.prepared.iter().map(emptied).filter(|_| to.is_multiple_of(2)).collect();
                let batches = vec![Batch::default(); prepared.len().min(batches.len())];
                Message::ViewChange {
                    change: self.sign(ViewChange { prepared, ..honest }),
                    batches,
                }
            }
            (Lie::ForgeViewChange, Message::NewView { new_view, batches }) => {
                let NewView { view, mut changes } = new_view.unverified().clone();
                if rng.gen_bool(0.5) {
                    return Message::NewView {
                        new_view,
                        batches: batches.iter().map(other).collect(),
                    };
                }
                // One view change that carries nothing over, passed off as a quorum's.
                let member = rng.gen_range(0..self.members);
                changes.fill(self.sign(ViewChange {
                    view,
                    member,
                    stable: None,
                    prepared: Vec::new(),
                }));
                Message::NewView {
                    new_view: self.sign(NewView { view, changes }),
                    batches: Vec::new(),
                }
            }
            (Lie::ForgeCatchUp, Message::Decided(Proven { proof, batch })) => {
                let batch = other(&batch);
                let forged = self.fake_proof(Vote { batch: batch.hash(), ..proof.statement });
                Message::Decided(Proven {
                    proof: if rng.gen_bool(0.5) { proof } else { forged },
                    batch,
                })
            }
            (Lie::ForgeCatchUp, Message::ViewChange { change, mut batches }) => {
                // A batch that was only prepared, passed off as committed.
                match change.unverified().prepared.last().cloned().zip(batches.pop()) {
                    Some((proof, batch)) => Message::Decided(Proven { proof, batch }),
                    None => Message::ViewChange { change, batches },
                }
            }
            (Lie::ForgeCatchUp, Message::Stable(mut stable)) => {
                stable.snapshot = vec![0].into();
                Message::Stable(stable)
            }
            (Lie::ForgeCatchUp, Message::Status { stable, .. }) => {
                Message::Status { view: u64::MAX, changing: true, executed: u64::MAX, stable }
            }
            (_, honest) => honest,
        }
    }
}
