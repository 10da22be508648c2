//! An upload ends in one way: it is completed with one list of parts, or it is aborted.
//!
//! A completion first *claims* the upload's record, by writing a digest of its parts as the value. An abort
//! deletes only a record that is not claimed.
//! Both are conditional writes, so this holds across gateways. At level 1 there are none, and both may
//! succeed.

use std::time::Duration;

use dbqs_client::{Condition, Error, ObjectInfo};
use s3s::{S3Result, s3_error};

use super::{Pending, no_such_upload};
use crate::error::{OrS3, conflict};
use crate::records::Records;

/// A gateway that has died leaves its claim behind. The same completion can be repeated at once, and
/// anything else after this long.
const CLAIM_LASTS: Duration = Duration::from_secs(15 * 60);
const MOST_TRIES: usize = 8;

impl Pending {
    fn is_claimed(&self) -> bool {
        self.record.size > 0 && !self.record.modified.elapsed().is_ok_and(|age| age >= CLAIM_LASTS)
    }

    fn if_unchanged(&self) -> Condition {
        Condition::Version(self.record.version)
    }

    fn has_claims(&self) -> bool {
        matches!(self.gateway.records, Records::Annexes)
    }

    async fn read_again(&mut self) -> S3Result<()> {
        let record = self.records.head(&self.record.key).await.or_s3()?;
        self.record = record.ok_or_else(no_such_upload)?;
        Ok(())
    }

    async fn rewrite(&mut self, claim: &str) -> dbqs_client::Result<()> {
        let ObjectInfo { key, metadata, .. } = &self.record;
        self.record.version = self
            .records
            .put_stream_if(key, claim.as_bytes(), metadata.clone(), self.if_unchanged())
            .await?;
        Ok(())
    }

    /// Claims the upload for the completion whose parts have this digest. Says whether the claim is ours alone
    /// to give up. If the same completion has it already, that may still write the object.
    pub(super) async fn claim(&mut self, parts: &str) -> S3Result<bool> {
        if !self.has_claims() {
            return Ok(false);
        }
        for _ in 0..MOST_TRIES {
            let is_first = !self.is_claimed();
            if !is_first
                && let Some(claim) = self.records.get(&self.record.key).await.or_s3()?
                && claim.bytes() != parts.as_bytes()
            {
                return Err(conflict("The upload is being completed, with other parts."));
            }
            match self.rewrite(parts).await {
                Err(Error::ConditionFailed { .. }) => self.read_again().await?,
                result => return result.map(|()| is_first).or_s3(),
            }
        }
        Err(conflict("Too many others are completing the upload."))
    }

    /// Gives the claim up, unless another has taken it over. The completion must be known to have failed.
    pub(super) async fn release(mut self) -> S3Result<()> {
        match self.rewrite("").await {
            Err(Error::ConditionFailed { .. }) => Ok(()),
            result => result.or_s3(),
        }
    }

    /// Ends the upload, unless a completion has claimed it.
    pub(super) async fn abort(mut self) -> S3Result<()> {
        if !self.has_claims() {
            return self.forget().await.or_s3();
        }
        for _ in 0..MOST_TRIES {
            if self.is_claimed() {
                break;
            }
            match self.records.delete_if(&self.record.key, self.if_unchanged()).await {
                Err(Error::ConditionFailed { .. }) => self.read_again().await?,
                Ok(()) => return self.forget_parts().await.or_s3(),
                Err(error) => return Err(error).or_s3(),
            }
        }
        Err(s3_error!(OperationAborted, "The upload is being completed."))
    }
}
