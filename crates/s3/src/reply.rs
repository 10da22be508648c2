//! Answers: XML, errors, and keeping a client waiting.

use std::convert::Infallible;
use std::fmt::Write;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use s3s::dto::{Owner, StreamingBlob};
use s3s::xml::{Serialize, Serializer};
use s3s::{Body, HttpResponse, S3Error, S3Result};
use tokio::time::timeout;

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
/// The longest silence while slow work goes on. Clients' time-outs are whole seconds.
const KEEP_ALIVE_EVERY: Duration = Duration::from_millis(500);

/// Below the 60 seconds for which Amazon's SDKs wait.
const HEADER_PATIENCE: Duration = Duration::from_secs(25);
/// The id and the name of whoever owns all that an access key sees.
pub const OWNER: &str = "dbqs";

/// What a handler gives.
pub type Reply = S3Result<HttpResponse>;

pub fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some(OWNER.into()), id: Some(OWNER.into()) })
}

pub fn new(status: StatusCode, headers: HeaderMap, body: Body) -> HttpResponse {
    let mut response = HttpResponse::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// 200, without a body.
pub fn ok(headers: HeaderMap) -> Reply {
    Ok(new(StatusCode::OK, headers, Body::empty()))
}

pub fn no_content() -> Reply {
    Ok(new(StatusCode::NO_CONTENT, HeaderMap::new(), Body::empty()))
}

/// 200, with a document.
pub fn xml(document: &impl Serialize) -> Reply {
    Ok(with_xml(StatusCode::OK, format!("{DECLARATION}{}", render(document)?).into()))
}

/// 200, with a document that is written already.
pub fn document(xml: &str) -> Reply {
    Ok(with_xml(StatusCode::OK, format!("{DECLARATION}{}", with_references(xml)?).into()))
}

/// An answer with further headers.
pub fn with_headers(
    reply: Reply,
    headers: impl IntoIterator<Item = (header::HeaderName, HeaderValue)>,
) -> Reply {
    reply.map(|mut response| {
        response.headers_mut().extend(headers);
        response
    })
}

pub fn error(error: S3Error) -> HttpResponse {
    let status = error.status_code().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let headers = error.headers().cloned().unwrap_or_default();
    let mut response = with_xml(status, format!("{DECLARATION}{}", render_error(error)).into());
    response.headers_mut().extend(headers);
    response
}

fn with_xml(status: StatusCode, body: Body) -> HttpResponse {
    let kind = (header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    new(status, HeaderMap::from_iter([kind]), body)
}

/// Whether XML 1.0 has this character. Strict parsers refuse any other, even as a reference.
pub fn is_xml_character(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

/// For text that an answer only repeats from the request. It is left out if XML cannot carry it,
/// so that the client can still read the rest.
pub fn echo(text: &str) -> Option<String> {
    text.chars().all(is_xml_character).then(|| text.into())
}

fn render(document: &impl Serialize) -> S3Result<String> {
    let mut written = Vec::new();
    document.serialize(&mut Serializer::new(&mut written)).map_err(S3Error::internal_error)?;
    with_references(&String::from_utf8_lossy(&written))
}

fn with_references(xml: &str) -> S3Result<String> {
    let mut text = String::with_capacity(xml.len());
    for character in xml.chars() {
        // Parsers make line feeds of these three, unless they come as references.
        if matches!(character, '\r' | '\u{85}' | '\u{2028}') || !is_xml_character(character) {
            write!(text, "&#{};", u32::from(character)).map_err(S3Error::internal_error)?;
        } else {
            text.push(character);
        }
    }
    Ok(text)
}

/// A message may quote the request, and must be readable whatever that held.
fn render_error(mut error: S3Error) -> String {
    if let Some(message) = error.message() {
        error.set_message(message.replace(|it| !is_xml_character(it), "\u{FFFD}"));
    }
    render(&error).unwrap_or_default()
}

/// A body that is sent as it is made. An error cuts it short.
pub fn streamed<E>(pieces: impl Stream<Item = Result<Bytes, E>> + Send + 'static) -> Body
where
    E: std::error::Error + Send + Sync + 'static,
{
    // The lock is never contended: s3s wants a stream that is `Sync`.
    let mut pieces = Mutex::new(pieces.boxed());
    let pieces = stream::poll_fn(move |cx| {
        let pieces = &mut pieces;
        pieces.get_mut().unwrap_or_else(PoisonError::into_inner).poll_next_unpin(cx)
    });
    StreamingBlob::wrap(pieces).into()
}

/// Answers with the document that `work` gives, however long that takes.
///
/// If the work is slow, the answer begins with 200 and goes on with blanks, so that the client does
/// not time out. A failure is then an `<Error>` in the body, as S3's clients expect. So check all
/// that can be checked before calling this.
pub async fn kept_alive<T: Serialize>(
    work: impl Future<Output = S3Result<T>> + Send + 'static,
) -> Reply {
    kept_alive_with(false, HeaderMap::new(), async { Ok((work.await?, HeaderMap::new())) }).await
}

/// The same, for work that adds headers to the `known` ones. Those are lost once the answer has begun, so if they `matter`, it
/// begins late.
pub async fn kept_alive_with<T: Serialize>(
    matter: bool,
    known: HeaderMap,
    work: impl Future<Output = S3Result<(T, HeaderMap)>> + Send + 'static,
) -> Reply {
    let mut work =
        Box::pin(async move { work.await.and_then(|(it, headers)| Ok((render(&it)?, headers))) });
    if let Ok(done) =
        timeout(if matter { HEADER_PATIENCE } else { KEEP_ALIVE_EVERY }, &mut work).await
    {
        let (document, headers) = done?;
        let mut response = with_xml(StatusCode::OK, format!("{DECLARATION}{document}").into());
        response.headers_mut().extend(known);
        response.headers_mut().extend(headers);
        return Ok(response);
    }
    let rest = stream::unfold(Some(work), |work| async move {
        let mut work = work?;
        Some(match timeout(KEEP_ALIVE_EVERY, &mut work).await {
            Ok(document) => (document.map_or_else(render_error, |it| it.0).into(), None),
            Err(_) => (Bytes::from_static(b" "), Some(work)),
        })
    });
    let pieces = stream::iter([Bytes::from(DECLARATION)]).chain(rest);
    let mut response = with_xml(StatusCode::OK, streamed(pieces.map(Ok::<_, Infallible>)));
    response.headers_mut().extend(known);
    Ok(response)
}
