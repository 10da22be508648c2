//! Turns an error into one line and an exit code.

use std::{io, process::ExitCode};

use clap::error::ErrorKind;

use crate::output::printable;

/// An error whose exit code is not 1.
#[derive(Debug, thiserror::Error)]
pub enum Exit {
    #[error("{0}")]
    Usage(String),
    #[error("{0} was not found")]
    NotFound(String),
    #[error("{0}")]
    Unavailable(String),
}

pub fn usage(error: &clap::Error) -> ExitCode {
    if matches!(error.kind(), ErrorKind::ValueValidation | ErrorKind::InvalidUtf8) {
        let text = error.to_string();
        let cause = text.split("\n\n").next().unwrap_or_default().trim_end();
        eprintln!("{}", printable(cause));
    } else {
        error.print().ok();
    }
    ExitCode::from(error.exit_code() as u8)
}

pub fn failure(error: &anyhow::Error) -> ExitCode {
    // The reader has what it wanted, as in `dbqs get ... | head`.
    if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::FAILURE;
    }
    eprintln!("error: {}", printable(&format!("{error:#}")));
    ExitCode::from(match (error.downcast_ref(), error.downcast_ref::<dbqs_client::Error>()) {
        (Some(Exit::Usage(_)), _) | (_, Some(dbqs_client::Error::InvalidArgument(_))) => 2,
        (Some(Exit::NotFound(_)), _) => 3,
        (Some(Exit::Unavailable(_)), _) => 4,
        (_, Some(dbqs_client::Error::ConditionFailed { .. })) => 5,
        (_, Some(error)) if error.is_unavailable() => 4,
        _ if matches!(
            error.downcast_ref(),
            Some(dbqs_registers::Error::TimedOut | dbqs_registers::Error::Aborted)
        ) =>
        {
            4
        }
        _ => 1,
    })
}
