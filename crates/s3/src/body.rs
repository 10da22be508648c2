//! Request bodies, checked against every digest that came with them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use dbqs_client::Upload;
use futures_util::{StreamExt, TryStreamExt};
use s3s::dto::StreamingBlob;
use s3s::{HttpRequest, S3Error, S3Request, S3Result, StdError, s3_error};

use crate::checksum::{Algorithm, Digester, Digests};
use crate::error::OrS3;
use crate::guard;

pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// s3s keeps the types of these errors to itself.
fn unreadable(error: &StdError) -> S3Error {
    match error.to_string() {
        cause if cause.contains("SignatureMismatch") => s3_error!(SignatureDoesNotMatch),
        cause if cause.contains("Sha256Mismatch") => {
            let code = s3s::S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
            let mut error =
                S3Error::with_message(code, "The body does not match x-amz-content-sha256.");
            error.set_status_code(http::StatusCode::BAD_REQUEST);
            error
        }
        cause => s3_error!(IncompleteBody, "The body cannot be read: {cause}."),
    }
}

/// Writes the body to `upload`, and gives its size. After an error the upload must be dropped.
pub async fn receive<T>(
    request: &S3Request<T>,
    mut body: Option<StreamingBlob>,
    algorithm: Option<Algorithm>,
    upload: &mut Upload,
) -> S3Result<(Digests, u64)> {
    let (mut digester, mut size) = (Digester::new(algorithm), 0);
    while let Some(stream) = &mut body {
        let next = tokio::time::timeout(STALL_TIMEOUT, stream.try_next()).await;
        let next =
            next.map_err(|_| s3_error!(RequestTimeout))?.map_err(|error| unreadable(&error))?;
        let Some(piece) = next else { break };
        digester.update(&piece);
        size += piece.len() as u64;
        upload.write(&piece).await.or_s3()?;
    }
    let length = ["x-amz-decoded-content-length", "content-length"].into_iter();
    if length
        .filter_map(|name| guard::text(&request.headers, name))
        .next()
        .is_some_and(|it| it.parse() != Ok(size))
    {
        return Err(s3_error!(IncompleteBody));
    }
    let trailers = request.trailing_headers.as_ref().and_then(|it| it.take()).unwrap_or_default();
    let digests = digester.finish();
    digests.check(&request.headers, &trailers).map(|()| (digests, size))
}

#[derive(Clone)]
struct Watched(Arc<Mutex<Option<Digester>>>);

/// s3s parses XML bodies without checking their digests, so these are taken on the way in.
pub fn watch_document(request: &mut HttpRequest) -> S3Result<()> {
    if !guard::parameters(request.uri()).any(|(name, _)| name == "delete" || name == "tagging") {
        return Ok(());
    }
    if request.headers().contains_key("x-amz-decoded-content-length") {
        return Err(s3_error!(NotImplemented, "Only objects and parts may be sent aws-chunked."));
    }
    if request.headers().get("content-length").is_some_and(|length| length != "0") {
        let watched = Watched(Arc::new(Mutex::new(Some(Digester::new(Algorithm::of_request(
            request.headers(),
        )?)))));
        request.extensions_mut().insert(watched.clone());
        let body = std::mem::take(request.body_mut()).map(move |piece| {
            let piece = piece.map_err(std::io::Error::other)?;
            watched.0.lock().iter_mut().flat_map(|it| it.as_mut()).for_each(|it| it.update(&piece));
            std::io::Result::Ok(piece)
        });
        *request.body_mut() = StreamingBlob::wrap(body).into();
    }
    Ok(())
}

pub fn check_document<T>(request: &S3Request<T>) -> S3Result<()> {
    let digester = request.extensions.get::<Watched>().and_then(|it| it.0.lock().ok()?.take());
    let digester = digester.ok_or_else(|| s3_error!(MissingContentLength))?;
    digester.finish().check(&request.headers, &Default::default())
}
