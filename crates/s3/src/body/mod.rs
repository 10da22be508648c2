//! Request bodies, checked against every length, digest and signature that came with them.

mod chunked;
mod form;
mod wire;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use chunked::Chunked;
use dbqs_client::Upload;
use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;
use s3s::{S3Result, s3_error};
use wire::Wire;

use crate::checksum::{Algorithm, Digester, Digests};
use crate::document::Element;
use crate::encryption::{CustomerKey, Writer};
use crate::error::custom;
use crate::request::Request;
use crate::room::Room;
use crate::signature::ChunkSigner;

/// Holds the body's SHA-256, or says how the body is sent.
pub const PAYLOAD_HEADER: &str = "x-amz-content-sha256";
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

const MAX_OBJECT_BYTES: u64 = 5 << 40;
/// Enough for a thousand keys of the greatest length, with every character escaped.
const MAX_DOCUMENT_BYTES: u64 = 8 << 20;

/// How the content lies in the bytes that arrive.
enum Framing {
    Plain,
    /// Plain, and its SHA-256 must come to `claimed`.
    Hashed {
        claimed: [u8; 32],
        so_far: Context,
    },
    Chunked(Chunked),
    /// It is the file of a browser's form, whose other fields have been read.
    Form(form::Parts),
}

/// The content of a request. Its pieces are not to be trusted until the last has been read.
pub struct Body {
    wire: Wire,
    framing: Framing,
    /// The content's length, if the request states it.
    pub length: Option<u64>,
    /// The lengths that a form's policy allows.
    pub allowed: std::ops::RangeInclusive<u64>,
    received: u64,
    trailers: HeaderMap,
}

impl Body {
    pub fn new(incoming: Incoming) -> Self {
        let (wire, trailers) = (Wire::new(incoming), HeaderMap::new());
        Self {
            wire,
            framing: Framing::Plain,
            length: None,
            allowed: 0..=u64::MAX,
            received: 0,
            trailers,
        }
    }

    /// The next piece, or `None` at the end of a body that has passed its checks. Fails as soon as
    /// the body is known to have more than `limit` bytes.
    async fn next(&mut self, limit: u64) -> S3Result<Option<Bytes>> {
        let limit = limit.min(*self.allowed.end());
        if self.length.unwrap_or(0).max(self.received) > limit {
            return Err(match limit {
                0 if *self.allowed.end() > 0 => {
                    s3_error!(UnexpectedContent, "This operation takes no body.")
                }
                _ => s3_error!(EntityTooLarge, "The body may have up to {limit} bytes."),
            });
        }
        let piece = match &mut self.framing {
            Framing::Chunked(chunked) => chunked.next(&mut self.wire, &mut self.trailers).await?,
            Framing::Form(parts) => parts.next_of_file(&mut self.wire).await?,
            _ => self.wire.next(usize::MAX).await?,
        };
        self.received += piece.as_ref().map_or(0, |it| it.len() as u64);
        let is_wrong =
            |length| self.received > length || (piece.is_none() && self.received < length);
        if self.length.is_some_and(is_wrong) {
            return Err(s3_error!(IncompleteBody, "The body does not have its stated length."));
        }
        if piece.is_none() && self.received < *self.allowed.start() {
            return Err(s3_error!(
                EntityTooSmall,
                "The file needs at least {} bytes.",
                self.allowed.start()
            ));
        }
        if let Framing::Hashed { claimed, so_far } = &mut self.framing {
            match &piece {
                Some(piece) => so_far.update(piece),
                None if so_far.clone().finish().as_ref() == claimed => {}
                None => {
                    let message = "The body does not match x-amz-content-sha256.";
                    return Err(custom(
                        "XAmzContentSHA256Mismatch",
                        StatusCode::BAD_REQUEST,
                        message,
                    ));
                }
            }
        }
        Ok(piece)
    }
}

/// Sets the body up to be read as the headers say. `signer` is what the signature check gave.
pub fn prepare(request: &mut Request, signer: Option<ChunkSigner>) -> S3Result<()> {
    let framing = match (request.header(PAYLOAD_HEADER), signer) {
        (None | Some(UNSIGNED_PAYLOAD), _) => Framing::Plain,
        (Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER"), Some(_)) => {
            Framing::Chunked(Chunked::new(None))
        }
        (
            Some(
                "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
            ),
            Some(signer),
        ) => Framing::Chunked(Chunked::new(Some(signer))),
        (Some(mode), _) if mode.starts_with("STREAMING-") => {
            return Err(s3_error!(NotImplemented, "{mode} is not supported with this signature."));
        }
        (Some(hash), _) => {
            let claimed = hex::FromHex::from_hex(hash)
                .map_err(|_| s3_error!(InvalidArgument, "{PAYLOAD_HEADER} is not a SHA-256."))?;
            Framing::Hashed { claimed, so_far: Context::new(&SHA256) }
        }
    };
    let decoded = request.number_in_header("x-amz-decoded-content-length")?;
    if decoded.is_none() && matches!(framing, Framing::Chunked(_)) {
        return Err(s3_error!(MissingContentLength, "Give x-amz-decoded-content-length."));
    }
    request.body.length = decoded.or(request.number_in_header("content-length")?);
    request.body.framing = framing;
    Ok(())
}

/// Writes the body to `upload`, and gives its size. After an error the upload must be dropped.
pub async fn receive(
    request: &mut Request,
    (algorithm, key): (Option<Algorithm>, Option<&CustomerKey>),
    upload: &mut Upload,
) -> S3Result<(Digests, u64)> {
    let (mut digester, mut writer) = (Digester::new(algorithm), Writer::begin(upload, key).await?);
    while let Some(piece) = request.body.next(MAX_OBJECT_BYTES).await? {
        digester.update(&piece);
        writer.write(&piece).await?;
    }
    let digests = digester.finish();
    digests.check(&request.headers, &request.body.trailers)?;
    Ok((writer.finish(digests), request.body.received))
}

/// Reads an XML document into memory. `algorithm` is that of the document's own checksum.
pub async fn document(request: &mut Request, algorithm: Option<Algorithm>) -> S3Result<Vec<u8>> {
    read_all(request, algorithm, MAX_DOCUMENT_BYTES).await
}

/// Reads a document whose root element must be named `root`.
pub async fn element(request: &mut Request, root: &str) -> S3Result<Element> {
    let algorithm = Algorithm::of_request(&request.headers)?;
    Element::parse(&document(request, algorithm).await?, root)
}

/// Reads the fields of a form that come before its file. The file is then the request's content.
pub async fn form_fields(request: &mut Request) -> S3Result<form::Fields> {
    let mut parts = form::Parts::new(request.header("content-type").unwrap_or_default())?;
    let fields = parts.read_fields(&mut request.body.wire).await?;
    request.body.framing = Framing::Form(parts);
    Ok(fields)
}

/// Fails unless the body is empty.
pub async fn expect_none(request: &mut Request) -> S3Result<()> {
    read_all(request, Algorithm::of_request(&request.headers).unwrap_or_default(), 0)
        .await
        .map(drop)
}

async fn read_all(
    request: &mut Request,
    algorithm: Option<Algorithm>,
    limit: u64,
) -> S3Result<Vec<u8>> {
    let (mut digester, mut all) = (Digester::new(algorithm), Vec::new());
    let mut room = Room::for_document();
    while let Some(piece) = request.body.next(limit).await? {
        room.grow(piece.len()).await;
        digester.update(&piece);
        all.extend_from_slice(&piece);
    }
    digester.finish().check(&request.headers, &request.body.trailers).map(|()| all)
}
