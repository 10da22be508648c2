//! `If-Match` and its kin, for writes and deletes.
//!
//! They are about things that servers cannot read, such as the ETag. So the gateway tests them on a version,
//! and writes on the condition that the key still has that. If it has not, it tests the new one.

use dbqs_client::internal::{self, Test};
use dbqs_client::{Bucket, ObjectInfo, Version};
use s3s::dto::Timestamp;
use s3s::{S3Result, s3_error};

use crate::document::Element;
use crate::error::OrS3;
use crate::request::Request;
use crate::{attributes, conditions, date};

/// What a request demands of the object that it would replace.
#[derive(Clone, Default, PartialEq)]
pub struct Conditions {
    is_absent: bool,
    /// A list of ETags, or `*` for any object.
    etags: Option<String>,
    size: Option<u64>,
    modified: Option<Timestamp>,
}

fn unmet() -> s3s::S3Error {
    s3_error!(PreconditionFailed, "The object does not meet the condition.")
}

impl Conditions {
    /// Those in the request's headers, if it has any.
    pub fn of(request: &Request) -> S3Result<Option<Self>> {
        let is_absent = match request.header("if-none-match").map(str::trim) {
            None => false,
            Some("*" | "\"*\"") => true,
            Some(_) => {
                return Err(s3_error!(NotImplemented, "For a write, If-None-Match must be *."));
            }
        };
        let names = ["if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time"];
        Self::parse(is_absent, names.map(|name| request.header(name).map(String::from)))
    }

    /// Takes those of an `<Object>` that is to be deleted, if it has any.
    pub fn take_from(object: &mut Element) -> S3Result<Option<Self>> {
        let [etag, size, modified] =
            ["ETag", "Size", "LastModifiedTime"].map(|it| object.take_text(it));
        Self::parse(false, [etag?, size?, modified?])
    }

    fn parse(
        is_absent: bool,
        [etags, size, modified]: [Option<String>; 3],
    ) -> S3Result<Option<Self>> {
        let invalid = |what| s3_error!(InvalidArgument, "The condition's {what} cannot be read.");
        let size = size.map(|it| it.trim().parse().or(Err(invalid("size")))).transpose()?;
        let time =
            |text: String| date::parse(text.trim()).and_then(|it| it.replace_nanosecond(0).ok());
        let modified =
            modified.map(|it| time(it).ok_or(invalid("time"))).transpose()?.map(Into::into);
        Ok(Some(Self { is_absent, etags, size, modified }).filter(|it| *it != Self::default()))
    }

    fn hold_for(&self, current: Option<&ObjectInfo>) -> bool {
        let Some(info) = current else { return self.is_absent && self.etags.is_none() };
        !self.is_absent
            && self.etags.as_ref().is_none_or(|etags| conditions::has_etag_among(etags, info))
            && self.size.is_none_or(|size| size == attributes::size(info))
            && self.modified.as_ref().is_none_or(|time| *time == attributes::modified(info))
    }

    /// Tests them now, so that a write is refused before its bytes are moved. The result tests them again.
    pub async fn check(self, bucket: &Bucket, key: &str) -> S3Result<Test> {
        let current = internal::peek(bucket, key).await.or_s3()?;
        internal::demand_level_2(bucket, key).await.or_s3()?;
        match current {
            _ if self.hold_for(current.as_ref()) => {
                Ok(Test::new(bucket, current.map(|it| it.version), move |it| self.hold_for(it)))
            }
            Some(_) => Err(unmet()),
            None => Err(s3_error!(NoSuchKey, "The specified key does not exist.")),
        }
    }

    /// Fails unless they hold for a version, which never changes.
    pub fn check_version(&self, version: &ObjectInfo) -> S3Result<()> {
        self.hold_for(Some(version)).then_some(()).ok_or_else(unmet)
    }

    /// Deletes the key if they hold, and gives the tombstone's version. As at Amazon, only an ETag is a condition on a key without a value.
    pub async fn delete(self, bucket: &Bucket, key: &str) -> S3Result<Option<Version>> {
        let needs_object = self.etags.is_some();
        let deleted =
            async { self.check(bucket, key).await?.delete(bucket, key).await.map(Some).or_s3() };
        match deleted.await {
            Err(error) if *error.code() == s3s::S3ErrorCode::NoSuchKey && !needs_object => Ok(None),
            result => result,
        }
    }
}

/// Tests a request's conditions, if it has any.
pub async fn check(request: &Request, bucket: &Bucket) -> S3Result<Option<Test>> {
    match Conditions::of(request)? {
        Some(conditions) => conditions.check(bucket, &request.key).await.map(Some),
        None => Ok(None),
    }
}
