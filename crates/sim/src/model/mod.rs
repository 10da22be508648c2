//! Exhaustive checks with `stateright`, each of one object.
//!
//! Groups have four members, and one server lies. The liar needs no state, as it says whatever is of use.

pub mod chunk;
mod groups;
pub mod key;

use std::{fmt::Debug, hash::Hash};

use stateright::{Checker, Expectation, HasDiscoveries, Model};

use crate::Violation;

/// Visits every state, and gives their number. What must always hold may never fail, and what must
/// sometimes hold must be reached, so that the check is not empty.
fn explore<M>(model: M) -> Result<usize, Violation>
where
    M: Model + Send + Sync + 'static,
    M::State: Hash + Clone + PartialEq + Send + Sync + 'static,
    M::Action: Debug + Clone + PartialEq,
{
    let (properties, threads) =
        (model.properties(), std::thread::available_parallelism().map_or(1, usize::from));
    let builder = model.checker().threads(threads).finish_when(HasDiscoveries::AnyFailures);
    let checker = builder.spawn_bfs().join();
    for property in properties {
        match (property.expectation, checker.discovery(property.name)) {
            (Expectation::Sometimes, None) => return Err(format!("never: {}", property.name)),
            (Expectation::Always, Some(path)) => {
                return Err(format!("not so: {}, after {:?}", property.name, path.into_actions()));
            }
            _ => {}
        }
    }
    Ok(checker.unique_state_count())
}
