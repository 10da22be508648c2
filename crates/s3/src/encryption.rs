//! The encryption headers.
//!
//! Every value is encrypted with AES-256 before it leaves the gateway, so that is all that `AES256` reports. With a
//! *customer's key* (SSE-C), the content is first encrypted with that, which is never stored. Each part is then a
//! random nonce and the content under AES-256-CTR, so a range can be read by itself. The object's signature guards it.

use std::{ops::Range, sync::Arc};

use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use aws_lc_rs::{constant_time, hmac};
use base64::{Engine as _, prelude::BASE64_STANDARD as BASE64};
use bytes::Bytes;
use dbqs_client::{Download, Error, Metadata, ObjectInfo, Upload};
use futures_util::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use http::HeaderMap;
use rand::Rng as _;
use s3s::crypto::{Checksum as _, Md5};
use s3s::{S3Result, s3_error};

use crate::attributes::CUSTOMER_KEY;
use crate::checksum::Digests;
use crate::document::{Element, malformed};
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::room::Room;
use crate::{Gateway, body, multipart};

const AES256: &str = "AES256";
const NONCE_BYTES: u64 = 16;
const BLOCK_BYTES: u64 = 16;
const UNDECRYPTABLE: Error = Error::Unusable("does not decrypt with the customer's key");
/// What the names of the headers begin with, for the request's own object and for a copy's source.
pub const OWN: &str = "x-amz-";
pub const SOURCE: &str = "x-amz-copy-source-";

fn no_kms() -> s3s::S3Error {
    s3_error!(NotImplemented, "There is no KMS. Every object is encrypted with {AES256}.")
}

#[derive(Clone)]
pub struct CustomerKey {
    key: Arc<hmac::Key>,
    md5: String,
}

/// The customer's key of a write, if it has one. Fails if it asks for any other encryption than there is.
pub fn requested(request: &Request) -> S3Result<Option<CustomerKey>> {
    let key = CustomerKey::of(request, OWN)?;
    let names_kms_key = request.header("x-amz-server-side-encryption-aws-kms-key-id").is_some();
    match request.header("x-amz-server-side-encryption") {
        Some("aws:kms" | "aws:kms:dsse") if key.is_none() => Err(no_kms()),
        None if !names_kms_key => Ok(key),
        Some(AES256) if !names_kms_key && key.is_none() => Ok(None),
        _ => Err(s3_error!(InvalidArgument, "Ask for either {AES256} or a customer's key.")),
    }
}

/// The headers that say how an object is encrypted.
pub fn headers(key: Option<&CustomerKey>) -> HeaderMap {
    let name = |end| format!("x-amz-server-side-encryption{end}");
    let headers = match key {
        Some(key) => [
            header(&name("-customer-algorithm"), AES256),
            header(&name("-customer-key-md5"), &key.md5),
        ],
        None => [header(&name(""), AES256), None],
    };
    headers.into_iter().flatten().collect()
}

impl CustomerKey {
    pub fn of(request: &Request, prefix: &str) -> S3Result<Option<Self>> {
        let given = ["algorithm", "key", "key-md5"]
            .map(|it| request.header(&format!("{prefix}server-side-encryption-customer-{it}")));
        let [Some(AES256), Some(key), Some(md5)] = given else {
            let flaw = || {
                s3_error!(
                    InvalidArgument,
                    "A customer's key needs the algorithm {AES256}, the key and its MD5."
                )
            };
            return given.iter().all(Option::is_none).then_some(None).ok_or_else(flaw);
        };
        let key = BASE64
            .decode(key)
            .ok()
            .filter(|key| key.len() == 32 && BASE64.encode(Md5::checksum(key)) == md5);
        let key = key.ok_or_else(|| {
            s3_error!(InvalidArgument, "A customer's key has 256 bits, and must match its MD5.")
        })?;
        Ok(Some(Self { key: hmac::Key::new(hmac::HMAC_SHA256, &key).into(), md5: md5.into() }))
    }

    /// The key in a request, which must be that of the object or upload with this metadata.
    pub fn for_object(
        request: &Request,
        prefix: &str,
        metadata: &Metadata,
    ) -> S3Result<Option<Self>> {
        match (Self::of(request, prefix)?, metadata.get(CUSTOMER_KEY)) {
            (None, None) => Ok(None),
            (Some(key), Some(stored)) => {
                let expected = key.salted_check_value(stored.split(' ').next().unwrap_or_default());
                let is_right =
                    constant_time::verify_slices_are_equal(expected.as_bytes(), stored.as_bytes())
                        .is_ok();
                is_right.then_some(Some(key)).ok_or_else(|| {
                    s3_error!(InvalidRequest, "The object was encrypted with another key.")
                })
            }
            (None, Some(_)) => Err(s3_error!(
                InvalidRequest,
                "The object is encrypted with a customer's key, which must be given."
            )),
            (Some(_), None) => {
                Err(s3_error!(InvalidRequest, "The object is not encrypted with a customer's key."))
            }
        }
    }

    fn derive(&self, purpose: &str, input: &[u8]) -> hmac::Tag {
        hmac::sign(&self.key, &[purpose.as_bytes(), &[0], input].concat())
    }

    fn salted_check_value(&self, salt: &str) -> String {
        format!("{salt} {}", hex::encode(self.derive("check", salt.as_bytes())))
    }

    /// What is stored to recognise the key. It does not show that two objects have the same.
    pub fn check_value(&self) -> String {
        self.salted_check_value(&hex::encode(dbqs_crypto::system_rng().r#gen::<[u8; 8]>()))
    }

    fn keystream(&self, nonce: &[u8], offset: u64) -> Result<Keystream, Error> {
        let key = UnboundCipherKey::new(&AES_256, self.derive("content", nonce).as_ref())
            .and_then(EncryptingKey::ctr);
        Ok(Keystream { key: key.or(Err(UNDECRYPTABLE))?, offset })
    }
}

struct Keystream {
    key: EncryptingKey,
    offset: u64,
}

impl Keystream {
    /// Encrypts or decrypts the next bytes.
    fn apply(&mut self, bytes: &[u8]) -> Result<Bytes, Error> {
        let skipped = (self.offset % BLOCK_BYTES) as usize;
        let mut buffer = [&vec![0; skipped], bytes].concat();
        let counter = u128::from(self.offset / BLOCK_BYTES).to_be_bytes();
        self.key
            .less_safe_encrypt(&mut buffer, EncryptionContext::Iv128(counter.into()))
            .or(Err(UNDECRYPTABLE))?;
        self.offset += bytes.len() as u64;
        Ok(Bytes::from(buffer).slice(skipped..))
    }
}

/// Writes the content of an object or a part to its upload.
pub struct Writer<'a> {
    upload: &'a mut Upload,
    encryption: Option<(&'a CustomerKey, Keystream)>,
    room: Room,
}

impl<'a> Writer<'a> {
    pub async fn begin(upload: &'a mut Upload, key: Option<&'a CustomerKey>) -> S3Result<Self> {
        let Some(key) = key else {
            return Ok(Self { upload, encryption: None, room: Room::for_upload() });
        };
        let nonce: [u8; NONCE_BYTES as usize] = dbqs_crypto::system_rng().r#gen();
        upload.write(&nonce).await.or_s3()?;
        Ok(Self {
            upload,
            encryption: Some((key, key.keystream(&nonce, 0).or_s3()?)),
            room: Room::for_upload(),
        })
    }

    pub async fn write(&mut self, piece: &[u8]) -> S3Result<()> {
        self.room.grow(piece.len()).await;
        let encrypted = self.encryption.as_mut().map(|it| it.1.apply(piece)).transpose().or_s3()?;
        self.upload.write(encrypted.as_deref().unwrap_or(piece)).await.or_s3()
    }

    /// The digests as they may be stored. The content's own MD5 would let a guess at it be checked.
    pub fn finish(self, mut digests: Digests) -> Digests {
        if let Some((key, _)) = self.encryption {
            digests.md5 = Md5::checksum(key.derive("etag", &digests.md5).as_ref());
        }
        digests
    }
}

/// The lengths of the contents of an encrypted object's parts.
pub fn part_sizes(info: &ObjectInfo) -> Vec<u64> {
    multipart::part_sizes(&info.metadata)
        .unwrap_or_else(|| vec![info.size.saturating_sub(NONCE_BYTES)])
}

/// A range of an object's content.
pub fn read(
    download: Download,
    key: Option<CustomerKey>,
    range: Range<u64>,
) -> BoxStream<'static, Result<Bytes, Error>> {
    let Some(key) = key else { return download.read(range).boxed() };
    let (mut content_at, mut stored_at, mut stretches) = (0u64, 0u64, Vec::new());
    for size in part_sizes(download.info()) {
        let within =
            range.start.saturating_sub(content_at)..range.end.saturating_sub(content_at).min(size);
        stretches.extend((!within.is_empty()).then_some((stored_at, within)));
        (content_at, stored_at) = (
            content_at.saturating_add(size),
            stored_at.saturating_add(size).saturating_add(NONCE_BYTES),
        );
    }
    let open = move |(start, within): (u64, Range<u64>)| {
        let (key, body) = (key.clone(), start.saturating_add(NONCE_BYTES));
        let nonce = download.read(start..body).try_collect::<Vec<_>>();
        let pieces =
            download.read(body.saturating_add(within.start)..body.saturating_add(within.end));
        async move {
            let mut keystream = key.keystream(&nonce.await?.concat(), within.start)?;
            Ok::<_, Error>(pieces.map(move |piece| keystream.apply(&piece?)))
        }
    };
    stream::iter(stretches).then(open).try_flatten().boxed()
}

/// Every bucket has this default, as at Amazon.
pub async fn get_default(gateway: &Gateway, request: Request) -> Reply {
    gateway.existing_bucket(&request.bucket).await?;
    let default =
        Element::new("ApplyServerSideEncryptionByDefault").with_text("SSEAlgorithm", AES256);
    let rule = Element::new("Rule").with([default]).with_text("BucketKeyEnabled", false);
    reply::document(&Element::new("ServerSideEncryptionConfiguration").with([rule]).to_xml())
}

pub async fn put_default(gateway: &Gateway, mut request: Request) -> Reply {
    let mut root = body::element(&mut request, "ServerSideEncryptionConfiguration").await?;
    let mut rule = root.require("Rule")?;
    rule.refuse(&["BlockedEncryptionTypes"])?;
    // It is about KMS alone.
    rule.take_value::<bool>("BucketKeyEnabled")?;
    let mut default = rule.require("ApplyServerSideEncryptionByDefault")?;
    match default.require_text("SSEAlgorithm")?.trim() {
        AES256 => default.finish().and(rule.finish()).and(root.finish())?,
        "aws:kms" | "aws:kms:dsse" => return Err(no_kms()),
        _ => return Err(malformed("the algorithm is not known")),
    }
    gateway.existing_bucket(&request.bucket).await.and_then(|_| reply::ok(HeaderMap::new()))
}

pub async fn delete_default(gateway: &Gateway, request: Request) -> Reply {
    gateway.existing_bucket(&request.bucket).await.and_then(|_| reply::no_content())
}
