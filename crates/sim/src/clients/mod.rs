//! What users and the operator do to a simulated cluster.

pub mod jobs;
pub mod kept;
mod operator;
mod script;
pub mod swap;
pub mod workload;
