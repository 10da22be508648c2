//! Requests without a signature. They can only read, only what has been made public, and only through a gateway
//! that was started to allow that.

use dbqs_client::{BucketSettings, ObjectInfo};
use s3s::{S3Error, S3Result, s3_error};

use crate::api::Operation;
use crate::attributes::PUBLIC;
use crate::configuration::PUBLIC_ACCESS_BLOCK;
use crate::document::Element;
use crate::policy::Policy;
use crate::request::Request;
use crate::{Gateway, acl};

/// A bucket's public access block.
#[derive(Clone, Copy, Default)]
pub struct Block {
    pub refuses_acls: bool,
    ignores_acls: bool,
    pub refuses_policies: bool,
    ignores_policies: bool,
}

const BLOCK_FIELDS: [&str; 4] =
    ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

impl Block {
    pub fn parse(mut root: Element) -> S3Result<Self> {
        let [first, second, third, fourth] =
            BLOCK_FIELDS.map(|name| root.take_value(name).map(Option::unwrap_or_default));
        root.finish()?;
        Ok(Self {
            refuses_acls: first?,
            ignores_acls: second?,
            refuses_policies: third?,
            ignores_policies: fourth?,
        })
    }

    pub fn document(self) -> Element {
        let values =
            [self.refuses_acls, self.ignores_acls, self.refuses_policies, self.ignores_policies];
        let fields = BLOCK_FIELDS.into_iter().zip(values);
        fields.fold(Element::new("PublicAccessBlockConfiguration"), |root, (name, value)| {
            root.with_text(name, value)
        })
    }

    pub fn of(settings: &BucketSettings) -> S3Result<Self> {
        PUBLIC_ACCESS_BLOCK.read(settings)?.map_or(Ok(Self::default()), Self::parse)
    }
}

/// Fails unless this gateway would honour something public.
pub fn demand_allowed(gateway: &Gateway) -> S3Result<()> {
    let refusal = || {
        s3_error!(
            AccessDenied,
            "Nothing can be made public, since the gateway was started without --allow-public."
        )
    };
    gateway.allows_public.then_some(()).ok_or_else(refusal)
}

pub fn denied() -> S3Error {
    s3_error!(AccessDenied, "Requests must be signed.")
}

/// What a request without a signature may learn of the object that it names.
#[derive(Clone)]
pub struct Anonymous {
    /// The bucket's policy lets it read that.
    is_granted: bool,
    may_list: bool,
    honours_acls: bool,
}

impl Anonymous {
    /// Fails unless the request is a read that the bucket allows, or that its object's ACL may.
    pub async fn admit(
        gateway: &Gateway,
        operation: &Operation,
        request: &Request,
    ) -> S3Result<Self> {
        let (bucket, key) = (request.bucket.as_str(), request.key.as_str());
        let action = match operation.name {
            "GetObject" | "HeadObject" if request.parameter("versionId").is_some() => {
                "s3:GetObjectVersion"
            }
            "GetObject" | "HeadObject" => "s3:GetObject",
            "ListObjects" | "ListObjectsV2" | "HeadBucket" => "s3:ListBucket",
            "GetBucketLocation" => "s3:GetBucketLocation",
            _ => return Err(denied()),
        };
        // What another account has shared is not ours to publish.
        if gateway.bucket(bucket)?.is_read_only() {
            return Err(denied());
        }
        // Anyone could else have a download served as a page.
        if request.parameters.iter().any(|it| it.0.starts_with("response-")) {
            return Err(s3_error!(
                InvalidRequest,
                "Only a signed request can set the headers of its response."
            ));
        }
        let settings = gateway.settings(bucket).await?;
        let block = Block::of(&settings)?;
        let policy =
            if block.ignores_policies { Policy::default() } else { Policy::of(&settings, bucket)? };
        let honours_acls = !block.ignores_acls && !acl::are_disabled(&settings)?;
        let may_list = policy.allows("s3:ListBucket", bucket)
            || (honours_acls && acl::is_bucket_public(&settings));
        let is_granted = match key {
            "" => policy.allows(action, bucket) || (action == "s3:ListBucket" && may_list),
            key => policy.allows(action, &format!("{bucket}/{key}")),
        };
        if key.is_empty() && !is_granted {
            return gateway.existing_bucket(bucket).await.and(Err(denied()));
        }
        Ok(Self { is_granted, may_list, honours_acls })
    }

    pub fn check_object(&self, info: &ObjectInfo) -> S3Result<()> {
        let is_public =
            self.is_granted || (self.honours_acls && info.metadata.contains_key(PUBLIC));
        is_public.then_some(()).ok_or_else(denied)
    }

    /// Fails unless it may learn that there is no such object.
    pub fn check_absence(&self) -> S3Result<()> {
        self.may_list.then_some(()).ok_or_else(denied)
    }
}
