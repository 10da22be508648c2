//! The SDK's errors, as S3 spells them.

use dbqs_client::Error;
use s3s::{S3Error, S3ErrorCode, S3Result};

/// An error with a code that s3s does not know.
pub fn custom(code: &str, status: http::StatusCode, message: &str) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message.to_owned());
    error.set_status_code(status);
    error
}

/// Another request for the same thing was in the way, and this one may be tried again.
pub fn conflict(message: &str) -> S3Error {
    custom("ConditionalRequestConflict", http::StatusCode::CONFLICT, message)
}

fn to_s3(error: Error) -> S3Error {
    let code = match &error {
        Error::ConditionFailed { current: None, .. } => S3ErrorCode::NoSuchKey,
        Error::ConditionFailed { .. } => S3ErrorCode::PreconditionFailed,
        Error::Contended { outcome_unknown: false, .. } => return conflict(&error.to_string()),
        Error::NeedsUpgrade { .. } => S3ErrorCode::NotImplemented,
        Error::ChangeRefused(_) => S3ErrorCode::InvalidRequest,
        Error::InvalidArgument(_) => S3ErrorCode::InvalidArgument,
        Error::TooLarge { what: "metadata", .. } => S3ErrorCode::MetadataTooLarge,
        Error::TooLarge { .. } => S3ErrorCode::EntityTooLarge,
        Error::ReadOnly
        | Error::UnknownAccount { .. }
        | Error::MissingRight { .. }
        | Error::Locked { .. }
        | Error::OutOfScope { .. } => S3ErrorCode::AccessDenied,
        Error::OverQuota { .. } => {
            return custom("QuotaExceeded", http::StatusCode::FORBIDDEN, &error.to_string());
        }
        Error::UploadExpired => S3ErrorCode::InvalidPart,
        Error::Busy => S3ErrorCode::SlowDown,
        Error::NoQuorum { .. }
        | Error::NotFresh { .. }
        | Error::Refused { .. }
        | Error::Unfinished(_)
        | Error::Contended { .. } => S3ErrorCode::ServiceUnavailable,
        _ => S3ErrorCode::InternalError,
    };
    if code.status_code().is_some_and(|status| status.is_server_error()) {
        tracing::warn!("{error}");
    }
    S3Error::with_message(code, error.to_string())
}

pub trait OrS3<T> {
    fn or_s3(self) -> S3Result<T>;
}

impl<T> OrS3<T> for Result<T, Error> {
    fn or_s3(self) -> S3Result<T> {
        self.map_err(to_s3)
    }
}
