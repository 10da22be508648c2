//! The errors of register calls, and the helper that refuses parameters outside a protocol's
//! bounds.

/// Why a call failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A profile, a server's folder or a socket cannot be used.
    #[error("{0}")]
    Local(String),
    /// It is not allowed, or outside the protocol's bounds. Nothing has changed.
    #[error("{0}")]
    Refused(String),
    /// Too few servers answered in time. A write may or may not have happened.
    #[error("no quorum in time; a write or a change may or may not have happened")]
    TimedOut,
    /// A read met a write that has not finished. Protocols without signatures cannot tell its value
    /// then.
    #[error("the read met an unfinished write; try again, or write the register anew")]
    Aborted,
}

impl Error {
    /// An [`Error::Local`] with the text of `cause`.
    #[doc(hidden)]
    pub fn local(cause: impl std::fmt::Display) -> Self {
        Self::Local(cause.to_string())
    }
}

impl From<dbqs_files::FileError> for Error {
    fn from(error: dbqs_files::FileError) -> Self {
        Self::local(error)
    }
}

/// Refuses parameters, with the inequality that they fail.
pub(crate) fn require(holds: bool, inequality: impl FnOnce() -> String) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::Refused(format!("outside the protocol's bounds: {} fails", inequality())))
    }
}
