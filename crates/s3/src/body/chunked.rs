//! The `aws-chunked` encoding: chunks that each begin with their size and perhaps a signature, then
//! an empty one, then trailers.
//!
//! A chunk's bytes are handed on as they arrive, before its signature is checked. So a chunk of any
//! size takes no memory, and a slow one counts as progress. Nothing is committed before the end.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};

use super::wire::Wire;
use crate::request::header;
use crate::signature::ChunkSigner;

const MAX_TRAILER_LINES: usize = 16;

pub struct Chunked {
    /// `None` if the chunks are not signed.
    signer: Option<ChunkSigner>,
    /// Of the current chunk: the bytes still to come, its signature, and the hash of what has come.
    remaining: usize,
    signature: String,
    hash: Context,
}

fn malformed() -> S3Error {
    s3_error!(IncompleteBody, "The aws-chunked body is malformed, or ends too early.")
}

impl Chunked {
    pub fn new(signer: Option<ChunkSigner>) -> Self {
        Self { signer, remaining: 0, signature: String::new(), hash: Context::new(&SHA256) }
    }

    /// The next piece of content. At the end it fills `trailers`, and gives `None`.
    pub async fn next(
        &mut self,
        wire: &mut Wire,
        trailers: &mut HeaderMap,
    ) -> S3Result<Option<Bytes>> {
        if self.remaining == 0 {
            self.begin_chunk(&wire.line().await?.ok_or_else(malformed)?)?;
            if self.remaining == 0 {
                self.end_chunk()?;
                *trailers = self.read_trailers(wire).await?;
                return Ok(None);
            }
        }
        let piece = wire.next(self.remaining).await?.ok_or_else(malformed)?;
        self.remaining -= piece.len();
        if self.signer.is_some() {
            self.hash.update(&piece);
        }
        if self.remaining == 0 {
            wire.line().await?.filter(String::is_empty).ok_or_else(malformed)?;
            self.end_chunk()?;
        }
        Ok(Some(piece))
    }

    fn begin_chunk(&mut self, line: &str) -> S3Result<()> {
        let (size, signature) = match self.signer {
            Some(_) => line.split_once(";chunk-signature=").ok_or_else(malformed)?,
            None => (line, ""),
        };
        self.remaining = usize::from_str_radix(size, 16).map_err(|_| malformed())?;
        self.signature = signature.into();
        Ok(())
    }

    fn end_chunk(&mut self) -> S3Result<()> {
        let Some(signer) = &mut self.signer else { return Ok(()) };
        let hash = std::mem::replace(&mut self.hash, Context::new(&SHA256)).finish();
        signer.verify_chunk(hash.as_ref(), &self.signature)
    }

    async fn read_trailers(&self, wire: &mut Wire) -> S3Result<HeaderMap> {
        let (mut trailers, mut lines) = (BTreeMap::new(), 0);
        while let Some(line) = wire.line().await? {
            lines += 1;
            let is_sound = match line.split_once(':') {
                Some((name, value)) => {
                    trailers.insert(name.to_lowercase(), value.trim().to_owned()).is_none()
                }
                None => line.is_empty(),
            };
            if !is_sound || lines > MAX_TRAILER_LINES {
                return Err(malformed());
            }
        }
        let signature = trailers.remove("x-amz-trailer-signature").unwrap_or_default();
        if let Some(signer) = self.signer.as_ref().filter(|_| !trailers.is_empty()) {
            let text = trailers.iter().map(|(name, value)| format!("{name}:{value}\n"));
            signer.verify_trailers(&text.collect::<String>(), &signature)?;
        }
        trailers.iter().map(|(name, value)| header(name, value).ok_or_else(malformed)).collect()
    }
}
