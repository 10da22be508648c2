//! ACLs. Rights come from an account's keys, so an ACL has one owner with full control, and can add only that
//! everyone may read. Any other is refused.

use dbqs_client::{BucketSettings, Rights, internal};
use http::{HeaderMap, StatusCode};
use s3s::{S3Error, S3Result, s3_error};

use crate::attributes::PUBLIC;
use crate::configuration::OWNERSHIP;
use crate::document::{Element, malformed};
use crate::error::custom;
use crate::lookup::{self, Depth};
use crate::public::{self, Block};
use crate::reply::{self, OWNER, Reply};
use crate::request::Request;
use crate::{Gateway, amendments, body};

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
/// A note in a bucket's settings: its ACL is `public-read`.
const PUBLIC_BUCKET: &str = "public";
const ENFORCED: &str = "BucketOwnerEnforced";

fn unsupported() -> S3Error {
    s3_error!(NotImplemented, "The only ACLs are private and public-read.")
}

/// Whether the request's canned ACL lets everyone read.
pub fn is_public_in(request: &Request) -> S3Result<bool> {
    match request.header("x-amz-acl").map(str::to_lowercase).as_deref() {
        // The bucket's owner is the object's.
        None | Some("private" | "bucket-owner-full-control" | "bucket-owner-read") => Ok(false),
        Some("public-read") => Ok(true),
        Some(
            "public-read-write" | "authenticated-read" | "aws-exec-read" | "log-delivery-write",
        ) => Err(unsupported()),
        Some(_) => Err(s3_error!(InvalidArgument, "The canned ACL is not known.")),
    }
}

pub fn is_bucket_public(settings: &BucketSettings) -> bool {
    internal::notes(settings).contains_key(PUBLIC_BUCKET)
}

/// Whether the bucket's ownership controls have turned ACLs off.
pub fn are_disabled(settings: &BucketSettings) -> S3Result<bool> {
    Ok(OWNERSHIP.read(settings)?.map(read_ownership).transpose()?.is_some_and(|it| it == ENFORCED))
}

fn read_ownership(mut root: Element) -> S3Result<String> {
    let mut rule = root.require("Rule")?;
    let ownership = rule.require_text("ObjectOwnership")?.trim().to_owned();
    rule.finish().and(root.finish())?;
    // With one owner, the last two come to the same.
    let known = Some(ownership)
        .filter(|it| [ENFORCED, "BucketOwnerPreferred", "ObjectWriter"].contains(&it.as_str()));
    known.ok_or_else(|| malformed("the object ownership is not known"))
}

pub fn ownership_controls(ownership: &str) -> Element {
    Element::new("OwnershipControls")
        .with([Element::new("Rule").with_text("ObjectOwnership", ownership)])
}

pub fn check_ownership(root: Element, settings: &BucketSettings) -> S3Result<Element> {
    match read_ownership(root)?.as_str() {
        ENFORCED if is_bucket_public(settings) => {
            let message = "A bucket with a public ACL cannot have ACLs turned off.";
            Err(custom("InvalidBucketAclWithObjectOwnership", StatusCode::BAD_REQUEST, message))
        }
        ownership => Ok(ownership_controls(ownership)),
    }
}

fn demand_enabled(settings: &BucketSettings) -> S3Result<()> {
    match are_disabled(settings)? {
        true => Err(custom(
            "AccessControlListNotSupported",
            StatusCode::BAD_REQUEST,
            "The bucket does not allow ACLs.",
        )),
        false => Ok(()),
    }
}

/// Fails unless something in a bucket with these settings may get the ACL `public-read`.
pub fn admit_public(gateway: &Gateway, settings: &BucketSettings) -> S3Result<()> {
    demand_enabled(settings)?;
    public::demand_allowed(gateway)?;
    match Block::of(settings)?.refuses_acls {
        true => {
            Err(s3_error!(AccessDenied, "The bucket's public access block refuses public ACLs."))
        }
        false => Ok(()),
    }
}

/// The same for an object. To publish it is to read it.
pub async fn admit_public_object(gateway: &Gateway, bucket: &str) -> S3Result<()> {
    gateway.demand(Rights::READ, bucket).await?;
    admit_public(gateway, &gateway.settings(bucket).await?)
}

pub fn set_on_bucket(
    gateway: &Gateway,
    settings: &mut BucketSettings,
    is_public: bool,
) -> S3Result<()> {
    if is_public {
        admit_public(gateway, settings)?
    } else {
        demand_enabled(settings)?
    }
    internal::set_note(settings, PUBLIC_BUCKET, is_public.then(String::new));
    Ok(())
}

fn document(is_public: bool) -> Element {
    let owner = |name| Element::new(name).with_text("ID", OWNER).with_text("DisplayName", OWNER);
    let grant = |grantee, permission| {
        Element::new("Grant").with([grantee]).with_text("Permission", permission)
    };
    let everyone =
        is_public.then(|| grant(Element::new("Grantee").with_text("URI", EVERYONE), "READ"));
    let grants = everyone.into_iter().chain([grant(owner("Grantee"), "FULL_CONTROL")]);
    Element::new("AccessControlPolicy")
        .with([owner("Owner"), Element::new("AccessControlList").with(grants)])
}

/// Whether the ACL in a request's header or body lets everyone read.
async fn requested(request: &mut Request) -> S3Result<bool> {
    if request.header("x-amz-acl").is_some() {
        return body::expect_none(request).await.and_then(|()| is_public_in(request));
    }
    let mut root = body::element(request, "AccessControlPolicy").await?;
    if root
        .take("Owner")?
        .map(|mut it| it.require_text("ID"))
        .transpose()?
        .is_some_and(|id| id != OWNER)
    {
        return Err(s3_error!(AccessDenied, "The owner cannot be changed."));
    }
    let (mut list, mut has_owner, mut is_public) =
        (root.require("AccessControlList")?, false, false);
    for mut grant in list.take_all("Grant") {
        let (mut grantee, permission) =
            (grant.require("Grantee")?, grant.require_text("Permission")?);
        match (
            grantee.take_text("ID")?.as_deref(),
            grantee.take_text("URI")?.as_deref(),
            permission.trim(),
        ) {
            (Some(OWNER), None, permission) => has_owner |= permission == "FULL_CONTROL",
            (Some(_), ..) => {
                return Err(s3_error!(
                    InvalidArgument,
                    "The only id that can be granted to is {OWNER}."
                ));
            }
            (None, Some(EVERYONE), "READ") => is_public = true,
            _ => return Err(unsupported()),
        }
        grant.finish()?;
    }
    list.finish().and(root.finish())?;
    if has_owner { Ok(is_public) } else { Err(unsupported()) }
}

pub async fn get_for_bucket(gateway: &Gateway, request: Request) -> Reply {
    reply::document(
        &document(is_bucket_public(&gateway.configuration(&request.bucket).await?)).to_xml(),
    )
}

pub async fn put_for_bucket(gateway: &Gateway, mut request: Request) -> Reply {
    let is_public = requested(&mut request).await?;
    gateway
        .configure(&request.bucket, |settings| set_on_bucket(gateway, settings, is_public))
        .await?;
    reply::ok(HeaderMap::new())
}

pub async fn get_for_object(gateway: &Gateway, request: Request) -> Reply {
    let subject = lookup::named(gateway, &request, Depth::Head).await?;
    subject.reply_with(&document(
        subject.info.metadata.contains_key(PUBLIC) && !are_disabled(&subject.settings)?,
    ))
}

pub async fn put_for_object(gateway: &Gateway, mut request: Request) -> Reply {
    let is_public = requested(&mut request).await?;
    let subject = lookup::named(gateway, &request, Depth::Peek).await?;
    if is_public {
        admit_public_object(gateway, &request.bucket).await?
    } else {
        demand_enabled(&subject.settings)?
    }
    amendments::change(gateway, &request.bucket, &subject.info, |metadata| {
        metadata.remove(PUBLIC);
        metadata.extend(is_public.then(|| (PUBLIC.into(), "read".into())));
        Ok(())
    })
    .await?;
    reply::ok(subject.version_header())
}
