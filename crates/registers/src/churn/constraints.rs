//! The paper's constraints 1 to 7, reconstructed from its lemmas.

use serde::{Deserialize, Serialize};

use crate::{Error, error::require};

/// The bounds of a register with churn, and the quorum fractions that follow from them.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Parameters {
    pub byzantine: usize,
    /// The fewest servers that may be present at any time.
    pub least_servers: usize,
    /// The fraction of the servers that may enter or leave within one message delay.
    pub churn_rate: f64,
    /// The fraction of the present servers that a join waits for.
    pub gamma: f64,
    /// The fraction of the members that a phase waits for.
    pub beta: f64,
}

impl Parameters {
    /// Checks the constraints, and takes `gamma` and `beta` each from the middle of what they
    /// allow.
    pub fn new(byzantine: u8, least_servers: usize, churn_rate: f64) -> Result<Self, Error> {
        let (f, n, a) = (f64::from(byzantine), least_servers as f64, churn_rate);
        let holds = |holds, inequality: &str| {
            require(holds, || {
                format!("{inequality}, with f = {f}, N = {n}, a = {a:.4}, L = 1 - a, H = 1 + a,")
            })
        };
        let (low, high) = (|power| (1.0 - a).powi(power), |power| (1.0 + a).powi(power));
        holds((0.0..=1.0 - 2f64.powf(-0.25)).contains(&a), "0 <= a <= 1 - 2^(-1/4)")?;
        holds(1.0 <= low(3) * n - 2.0 * f, "1 <= L^3 N - 2f")?;

        let least_gamma = (1.0 + 2.0 * f) / (low(3) * n) + high(3) / low(3) - 1.0;
        let most_gamma = (low(3) - f / n) / high(3);
        holds(
            least_gamma <= most_gamma,
            "(1 + 2f)/(L^3 N) + H^3/L^3 - 1 <= gamma <= L^3/H^3 - f/(H^3 N)",
        )?;

        let most_beta = (low(3) - f / n) / high(2);
        let against_newcomers = (high(5) - 1.0 + 2.0 * f / n) / (low(4) - f / n);
        let for_overlap = (high(3) - low(3) + 1.0 + (1.0 + 3.0 * f) / n)
            / ((2.0 + 2.0 * a + a * a) * low(2) / high(2) - 2.0 * f / n);
        // With room for rounding, as these are strict.
        let is_below_most = |least: f64| (0.0..most_beta - 1e-9).contains(&least);
        holds(
            is_below_most(against_newcomers),
            "(H^5 - 1 + 2f/N)/(L^4 - f/N) < beta <= L^3/H^2 - f/(H^2 N)",
        )?;
        holds(
            is_below_most(for_overlap),
            "(H^3 - L^3 + 1 + (1 + 3f)/N)/((2 + 2a + a^2) L^2/H^2 - 2f/N) < beta <= L^3/H^2 - f/(H^2 N)",
        )?;
        let (gamma, beta) = (
            least_gamma.midpoint(most_gamma),
            against_newcomers.max(for_overlap).midpoint(most_beta),
        );
        Ok(Self { byzantine: byzantine.into(), least_servers, churn_rate, gamma, beta })
    }

    /// How many echoes a join waits for, when this many servers are present.
    pub fn join_bound(&self, present: usize) -> usize {
        (self.gamma * present as f64).ceil() as usize
    }

    /// How many answers a phase of a read or write waits for, when there are this many members.
    pub fn phase_bound(&self, members: usize) -> usize {
        (self.beta * members as f64).ceil() as usize
    }
}
