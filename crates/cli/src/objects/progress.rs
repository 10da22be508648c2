use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Work that ends sooner shows nothing.
const QUIET_FOR: Duration = Duration::from_millis(500);

/// A bar on standard error, if that is a terminal. It goes away with its last clone.
#[derive(Clone)]
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new() -> Self {
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::hidden());
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    /// Adds to the total.
    pub fn expect(&self, bytes: u64) {
        self.0.set_length(self.0.length().unwrap_or(0).saturating_add(bytes));
    }

    pub fn advance(&self, bytes: usize) {
        self.0.inc(bytes as u64);
        if self.0.is_hidden()
            && self.0.elapsed() >= QUIET_FOR
            && std::io::IsTerminal::is_terminal(&std::io::stderr())
        {
            let template = match self.0.length() {
                Some(_) => "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
                None => "{spinner} {bytes}, {bytes_per_sec}",
            };
            ProgressStyle::with_template(template).into_iter().for_each(|it| self.0.set_style(it));
            self.0.set_draw_target(ProgressDrawTarget::stderr());
        }
    }

    pub fn warn(&self, text: &str) {
        self.0.suspend(|| crate::output::warn(text));
    }
}
