//! GetObject and HeadObject.

use std::ops;
use std::sync::{Mutex, PoisonError};

use dbqs_client::ObjectInfo;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use crate::conditions::{self, Verdict};
use crate::error::OrS3;
use crate::reply::Reply;
use crate::{Gateway, attributes, guard, multipart, tags};

/// Which bytes a request gets, and the headers that go with them.
async fn select<T>(
    gateway: &Gateway,
    request: &S3Request<T>,
    bucket: &str,
    info: &ObjectInfo,
    (range, part): (Option<Range>, Option<i32>),
) -> S3Result<(ops::Range<u64>, HeaderMap)> {
    let mut headers = attributes::content_headers(info, &request.uri);
    let mut set = |name: &str, value: &str| headers.extend(guard::header(name, value));
    let mut modified = Vec::new();
    attributes::modified(info).format(TimestampFormat::HttpDate, &mut modified).ok();
    set("last-modified", &String::from_utf8_lossy(&modified));
    set("etag", &format!("\"{}\"", attributes::etag(info).value()));
    set("accept-ranges", "bytes");
    match conditions::judge(&request.headers, "", info) {
        Verdict::Holds => {}
        Verdict::Failed => return Err(s3_error!(PreconditionFailed)),
        Verdict::NotModified => {
            let mut error = s3_error!(NotModified);
            error.set_headers(headers);
            return Err(error);
        }
    }
    let chosen = match (range.filter(|_| conditions::range_applies(&request.headers, info)), part) {
        (Some(_), Some(_)) => {
            return Err(s3_error!(InvalidRequest, "Give a range or a part, not both."));
        }
        (Some(range), None) => Some(
            range
                .check(info.size)
                .ok()
                .filter(|it| !it.is_empty())
                .ok_or_else(|| s3_error!(InvalidRange))?,
        ),
        (None, Some(number)) => {
            let (range, count) = multipart::locate_part(info, number)?;
            count.into_iter().for_each(|count| set("x-amz-mp-parts-count", &count.to_string()));
            Some(range).filter(|it| !it.is_empty() || info.size > 0)
        }
        (None, None) => None,
    };
    let wants_checksum = guard::text(&request.headers, "x-amz-checksum-mode") == Some("ENABLED");
    match (&chosen, attributes::checksum(&info.metadata)) {
        (Some(it), _) => set(
            "content-range",
            &format!("bytes {}-{}/{}", it.start, it.end.saturating_sub(1), info.size),
        ),
        (None, Some(checksum)) if wants_checksum => {
            set(&checksum.algorithm.header(), &checksum.value);
            set("x-amz-checksum-type", checksum.kind().as_str());
        }
        _ => {}
    }
    match guard::decode_pairs(&tags::current(gateway, bucket, info).await?).count() {
        0 => {}
        count => set("x-amz-tagging-count", &count.to_string()),
    }
    let range = chosen.unwrap_or(0..info.size);
    set("content-length", &(range.end - range.start).to_string());
    Ok((range, headers))
}

pub async fn head(
    gateway: &Gateway,
    request: S3Request<HeadObjectInput>,
) -> Reply<HeadObjectOutput> {
    let HeadObjectInput { bucket, key, range, part_number, .. } = &request.input;
    let info = gateway.or_missing(bucket, gateway.bucket(bucket)?.head(key).await).await?;
    let (_, headers) = select(gateway, &request, bucket, &info, (*range, *part_number)).await?;
    let output =
        HeadObjectOutput { metadata: attributes::user_metadata(&info), ..Default::default() };
    Ok(S3Response::with_headers(output, headers))
}

pub async fn get(gateway: &Gateway, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
    let GetObjectInput { bucket, key, range, part_number, .. } = &request.input;
    let download = gateway.or_missing(bucket, gateway.bucket(bucket)?.open(key).await).await?;
    let (range, headers) =
        select(gateway, &request, bucket, download.info(), (*range, *part_number)).await?;
    let mut pieces = download.read(range);
    // Until the first byte has left, a failure can still get a status. Later it cuts the body short.
    let first = pieces.try_next().await.or_s3()?;
    let rest = pieces.inspect_err(|error| tracing::warn!("a download was cut short: {error}"));
    // The lock is never contended: s3s wants a stream that is `Sync`.
    let mut body = Mutex::new(stream::iter(first.map(Ok)).chain(rest));
    let body = stream::poll_fn(move |cx| {
        let body = &mut body;
        body.get_mut().unwrap_or_else(PoisonError::into_inner).poll_next_unpin(cx)
    });
    let metadata = attributes::user_metadata(download.info());
    let output =
        GetObjectOutput { body: Some(StreamingBlob::wrap(body)), metadata, ..Default::default() };
    Ok(S3Response::with_headers(output, headers))
}
