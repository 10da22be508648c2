//! What is set on a bucket. All of it is in the bucket's settings, so it takes the right `manage` to change, and one
//! read to know. Other gateways follow a change within a second.

use dbqs_client::{BucketSettings, Error, Rights, Versioning, internal};
use http::{HeaderMap, StatusCode};
use s3s::{S3Result, s3_error};

use crate::document::{Element, malformed};
use crate::error::{OrS3, custom};
use crate::reply::{self, Reply};
use crate::request::Request;
use crate::{Gateway, acl, body, cors, lifecycle, lock, public, tags};

/// An XML document that is checked, stored as a note in the settings, and given back.
pub struct Document {
    /// The parameter that selects it, and the name of its note.
    name: &'static str,
    root: &'static str,
    /// The error if the bucket has none.
    absent: &'static str,
    /// Gives it as it is to be stored.
    check: fn(Element, &BucketSettings) -> S3Result<Element>,
    /// What a gateway's key needs to act on it.
    needs: &'static [Rights],
}

pub const CORS: Document = Document {
    name: "cors",
    root: "CORSConfiguration",
    absent: "NoSuchCORSConfiguration",
    check: |root, _| cors::parse(root.clone()).map(|_| root),
    needs: &[],
};
pub const LIFECYCLE: Document = Document {
    name: "lifecycle",
    root: "LifecycleConfiguration",
    absent: "NoSuchLifecycleConfiguration",
    check: |root, _| lifecycle::check(root),
    needs: &lifecycle::RIGHTS,
};
pub const OWNERSHIP: Document = Document {
    name: "ownershipControls",
    root: "OwnershipControls",
    absent: "OwnershipControlsNotFoundError",
    check: acl::check_ownership,
    needs: &[],
};
pub const PUBLIC_ACCESS_BLOCK: Document = Document {
    name: "publicAccessBlock",
    root: "PublicAccessBlockConfiguration",
    absent: "NoSuchPublicAccessBlockConfiguration",
    check: |root, _| public::Block::parse(root).map(public::Block::document),
    needs: &[],
};
const TAGGING: Document = Document {
    name: "tagging",
    root: "Tagging",
    absent: "NoSuchTagSet",
    check: |root, _| tags::check_for_bucket(root),
    needs: &[],
};

impl Document {
    fn of(request: &Request) -> S3Result<&'static Self> {
        let mut all = [&CORS, &LIFECYCLE, &OWNERSHIP, &PUBLIC_ACCESS_BLOCK, &TAGGING].into_iter();
        all.find(|it| request.parameter(it.name).is_some()).ok_or_else(|| s3_error!(NotImplemented))
    }

    /// The one that the bucket has, if any.
    pub fn read(&self, settings: &BucketSettings) -> S3Result<Option<Element>> {
        internal::notes(settings)
            .get(self.name)
            .map(|xml| Element::parse(xml.as_bytes(), self.root))
            .transpose()
    }

    pub fn store(&self, settings: &mut BucketSettings, root: Element) -> S3Result<()> {
        let checked = (self.check)(root, settings)?;
        internal::set_note(settings, self.name, Some(checked.to_xml()));
        Ok(())
    }
}

impl Gateway {
    /// The settings as of at most a second ago. Those of another account's bucket cannot be read, and count as none.
    pub async fn settings(&self, bucket: &str) -> S3Result<BucketSettings> {
        match internal::leased_settings(&self.bucket(bucket)?).await {
            Err(Error::ReadOnly) => Ok(BucketSettings::default()),
            settings => settings.or_s3(),
        }
    }

    /// The same for a read, which goes on even if a thief has spoilt them.
    pub async fn settings_for_reading(&self, bucket: &str) -> S3Result<BucketSettings> {
        match internal::leased_settings(&self.bucket(bucket)?).await {
            Err(Error::ReadOnly | Error::Unusable(_)) => Ok(BucketSettings::default()),
            settings => settings.or_s3(),
        }
    }

    /// The settings of a bucket that exists, as they are now.
    pub async fn configuration(&self, bucket: &str) -> S3Result<BucketSettings> {
        match self.existing_bucket(bucket).await?.settings().await {
            Err(Error::ReadOnly) => Ok(BucketSettings::default()),
            settings => settings.or_s3(),
        }
    }

    /// Changes the settings of a bucket that exists, unless `change` refuses.
    pub async fn configure(
        &self,
        bucket: &str,
        change: impl Fn(&mut BucketSettings) -> S3Result<()>,
    ) -> S3Result<()> {
        self.demand(Rights::MANAGE, bucket).await?;
        let (bucket, mut verdict) = (self.writable_bucket(bucket).await?, Ok(()));
        let changed = bucket.change_settings(|settings| {
            let mut new = settings.clone();
            verdict = change(&mut new).map(|()| *settings = new);
        });
        changed.await.or_s3().and(verdict)
    }

    /// Fails unless the request's key has all these rights in the bucket.
    pub async fn demand(&self, rights: Rights, bucket: &str) -> S3Result<()> {
        let names = || Vec::from_iter(rights.names()).join(" and ");
        let may = internal::may(&self.client, rights, Some(bucket)).await.or_s3()?;
        may.then_some(())
            .ok_or_else(|| s3_error!(AccessDenied, "This needs a key with the right {}.", names()))
    }
}

pub async fn get(gateway: &Gateway, request: Request) -> Reply {
    let (document, settings) =
        (Document::of(&request)?, gateway.configuration(&request.bucket).await?);
    let absent =
        || custom(document.absent, StatusCode::NOT_FOUND, "The bucket has no such configuration.");
    reply::document(internal::notes(&settings).get(document.name).ok_or_else(absent)?)
}

pub async fn put(gateway: &Gateway, mut request: Request) -> Reply {
    let document = Document::of(&request)?;
    let root = body::element(&mut request, document.root).await?;
    for rights in document.needs {
        gateway.demand(*rights, &request.bucket).await?;
    }
    gateway.configure(&request.bucket, |settings| document.store(settings, root.clone())).await?;
    if document.name == TAGGING.name { reply::no_content() } else { reply::ok(HeaderMap::new()) }
}

pub async fn delete(gateway: &Gateway, request: Request) -> Reply {
    delete_note(gateway, &request.bucket, Document::of(&request)?.name).await
}

pub async fn delete_note(gateway: &Gateway, bucket: &str, name: &str) -> Reply {
    let forget = |settings: &mut _| {
        internal::set_note(settings, name, None);
        Ok(())
    };
    gateway.configure(bucket, forget).await.and_then(|()| reply::no_content())
}

pub async fn get_versioning(gateway: &Gateway, request: Request) -> Reply {
    let status = match gateway.configuration(&request.bucket).await?.versioning {
        Versioning::Off => None,
        Versioning::On => Some("Enabled"),
        _ => Some("Suspended"),
    };
    reply::document(&Element::new("VersioningConfiguration").with_any("Status", status).to_xml())
}

pub async fn put_versioning(gateway: &Gateway, mut request: Request) -> Reply {
    let mut root = body::element(&mut request, "VersioningConfiguration").await?;
    if root.take_text("MfaDelete")?.is_some_and(|it| it.trim() != "Disabled") {
        return Err(s3_error!(NotImplemented, "MFA delete is not supported."));
    }
    let versioning = match root.require_text("Status")?.trim() {
        "Enabled" => Versioning::On,
        "Suspended" => Versioning::Suspended,
        _ => return Err(malformed("<Status> is Enabled or Suspended")),
    };
    root.finish()?;
    let change = |settings: &mut BucketSettings| {
        if versioning != Versioning::On && lock::is_enabled(settings) {
            return Err(lock::invalid_state(
                "Versioning cannot be suspended in a bucket with Object Lock.",
            ));
        }
        settings.versioning = versioning;
        Ok(())
    };
    gateway.configure(&request.bucket, change).await.and_then(|()| reply::ok(HeaderMap::new()))
}
