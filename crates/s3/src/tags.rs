//! The tags of objects and of buckets.

use s3s::S3Result;

use crate::document::Element;
use crate::lookup::{self, Depth};
use crate::reply::{self, Reply};
use crate::request::Request;
use crate::{Gateway, amendments, attributes, body};

const MAX_TAGS_OF_A_BUCKET: usize = 50;

pub fn read_tag(mut tag: Element) -> S3Result<(String, String)> {
    let pair = (tag.require_text("Key")?, tag.take_text("Value")?.unwrap_or_default());
    tag.finish().map(|()| pair)
}

/// The tags of a `<Tagging>`.
pub fn read_all(mut root: Element) -> S3Result<Vec<(String, String)>> {
    let mut tag_set = root.require("TagSet")?;
    let tags = tag_set.take_all("Tag").into_iter().map(read_tag).collect::<S3Result<_>>()?;
    tag_set.finish().and(root.finish()).map(|()| tags)
}

fn document(tags: Vec<(String, String)>) -> Element {
    let tags = tags
        .iter()
        .map(|(key, value)| Element::new("Tag").with_text("Key", key).with_text("Value", value));
    Element::new("Tagging").with([Element::new("TagSet").with(tags)])
}

/// Checks a bucket's `<Tagging>`, and gives it as it is to be stored.
pub fn check_for_bucket(root: Element) -> S3Result<Element> {
    let stored = attributes::encode_up_to(MAX_TAGS_OF_A_BUCKET, read_all(root)?)?;
    Ok(document(attributes::decode_tags(&stored)))
}

async fn set(gateway: &Gateway, request: &Request, tags: String) -> S3Result<http::HeaderMap> {
    let subject = lookup::named(gateway, request, Depth::Peek).await?;
    amendments::change(gateway, &request.bucket, &subject.info, |metadata| {
        metadata.insert(attributes::TAGS.into(), tags.clone());
        Ok(())
    })
    .await?;
    Ok(subject.version_header())
}

pub async fn get(gateway: &Gateway, request: Request) -> Reply {
    let subject = lookup::named(gateway, &request, Depth::Head).await?;
    subject.reply_with(&document(attributes::tags(&subject.info.metadata)))
}

pub async fn put(gateway: &Gateway, mut request: Request) -> Reply {
    let tags = read_all(body::element(&mut request, "Tagging").await?)?;
    reply::ok(set(gateway, &request, attributes::encode_tags(tags)?).await?)
}

pub async fn delete(gateway: &Gateway, request: Request) -> Reply {
    let headers = set(gateway, &request, String::new()).await?;
    Ok(reply::new(http::StatusCode::NO_CONTENT, headers, s3s::Body::empty()))
}
