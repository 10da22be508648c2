//! What a prepared batch does and does not prove. Seeded runs seldom replace one.
#![cfg(test)]

use std::time::Duration;

use dbqs_crypto::{Hash, Purpose, SecretKey, Signed, codec::Malformed};
use dbqs_pbft::{
    Group, Machine, Replica,
    message::{Batch, Message, Phase, Proof, Proven, ViewChange, Vote},
};

const SCOPE: Hash = Hash([0; 32]);
const NOW: Duration = Duration::ZERO;

/// How many operations it has executed.
struct Count(u8);

impl Machine for Count {
    fn wants(&self, _: &[u8]) -> bool {
        true
    }

    fn execute(&mut self, _: &[u8]) {
        self.0 += 1;
    }

    fn snapshot(&self) -> Vec<u8> {
        vec![self.0]
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<(), Malformed> {
        self.0 = *snapshot.first().ok_or(Malformed)?;
        Ok(())
    }
}

fn key(member: usize) -> SecretKey {
    SecretKey::from_seed(&[member as u8; 32])
}

fn primary_of_view_2() -> Replica<Count> {
    let members = (0..4).map(|member| key(member).public()).collect();
    let group = Group {
        scope: SCOPE,
        members,
        first_primary: 0,
        timeout: Duration::from_secs(1),
        checkpoint_every: 4,
    };
    Replica::new(group, 2, key(2), Count(0), []).unwrap()
}

/// Each view has a batch of its own for the first slot.
fn proven(phase: Phase, view: u64) -> Proven {
    let batch = Batch(vec![format!("proposed in view {view}").into()]);
    let statement = Vote { phase, view, slot: 1, batch: batch.hash() };
    let signatures = [0, 1, 3].map(|member| (member, key(member).sign(&statement.digest(&SCOPE))));
    Proven { proof: Proof { statement, signatures: signatures.into() }, batch }
}

/// Castro and Liskov, section 4.4.
#[test]
fn new_view_begins_with_the_batch_that_was_prepared_in_the_latest_view() {
    for prepared_in in [[0, 1], [1, 0]] {
        let mut primary = primary_of_view_2();
        for (member, view) in prepared_in.into_iter().enumerate() {
            let Proven { proof, batch } = proven(Phase::Prepare, view);
            let change = Signed::new(
                ViewChange { view: 2, member, stable: None, prepared: vec![proof] },
                &SCOPE,
                &key(member),
            );
            primary
                .handle_message(NOW, member, Message::ViewChange { change, batches: vec![batch] })
                .unwrap();
        }
        let begins_with =
            primary.poll_output(NOW).messages.into_iter().find_map(|sent| match sent {
                (_, Message::NewView { batches, .. }) => Some(batches),
                _ => None,
            });
        assert_eq!(begins_with, Some(vec![proven(Phase::Prepare, 1).batch]));
    }
}

#[test]
fn catch_up_executes_a_committed_batch_and_not_a_prepared_one() {
    for (phase, executed) in [(Phase::Prepare, 0), (Phase::Commit, 1)] {
        let mut replica = primary_of_view_2();
        replica.handle_message(NOW, 0, Message::Decided(proven(phase, 0))).ok();
        assert_eq!(replica.machine().0, executed);
    }
}
