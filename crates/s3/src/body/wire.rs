//! The bytes of a body, as they arrive.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body as _, Incoming};
use s3s::{S3Result, s3_error};

/// How long a sender may go without sending a single byte. Nothing limits the whole body's time.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_LINE_BYTES: usize = 1024;

pub struct Wire {
    incoming: Incoming,
    /// What has arrived and has not been handed out.
    buffered: Bytes,
}

impl Wire {
    pub fn new(incoming: Incoming) -> Self {
        Self { incoming, buffered: Bytes::new() }
    }

    /// Waits until some bytes are buffered. `false` at the end of the body.
    async fn fill(&mut self) -> S3Result<bool> {
        while self.buffered.is_empty() {
            let frame = std::future::poll_fn(|cx| Pin::new(&mut self.incoming).poll_frame(cx));
            let frame = tokio::time::timeout(STALL_TIMEOUT, frame).await.map_err(|_| {
                s3_error!(RequestTimeout, "Nothing arrived for {} s.", STALL_TIMEOUT.as_secs())
            })?;
            let Some(frame) = frame else { return Ok(false) };
            self.buffered = frame
                .map_err(|error| s3_error!(IncompleteBody, "The body cannot be read: {error}."))?
                .into_data()
                .map_err(|_| s3_error!(NotImplemented, "Send trailers in an aws-chunked body."))?;
        }
        Ok(true)
    }

    /// Between one and `most` bytes, or `None` at the end.
    pub async fn next(&mut self, most: usize) -> S3Result<Option<Bytes>> {
        Ok(self.fill().await?.then(|| self.buffered.split_to(most.min(self.buffered.len()))))
    }

    /// The next line without its line break, or `None` at the end.
    pub async fn line(&mut self) -> S3Result<Option<String>> {
        let mut line = Vec::new();
        while !line.ends_with(b"\n") && self.fill().await? {
            let end = self.buffered.iter().position(|byte| *byte == b'\n');
            line.extend(self.buffered.split_to(end.map_or(self.buffered.len(), |at| at + 1)));
            if line.len() > MAX_LINE_BYTES {
                return Err(s3_error!(IncompleteBody, "The body is not aws-chunked."));
            }
        }
        Ok((!line.is_empty()).then(|| String::from_utf8_lossy(line.trim_ascii_end()).into()))
    }
}
