//! What must hold in a simulated cluster, and which paths a run has taken.

pub mod agreement;
mod convergence;
pub(crate) mod coverage;
pub mod decodability;
pub mod linearizability;
