//! MD5 and S3's further checksums: computing, checking and combining them.

use std::fmt;

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::ChecksumType;
use s3s::{S3Result, s3_error};

use crate::request::{header, text};

const HEADER_PREFIX: &str = "x-amz-checksum-";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Checksum {
    pub algorithm: Algorithm,
    /// In base64. One that is composed of the parts' checksums ends with a dash and their number.
    pub value: String,
}

/// Fills the checksum fields that many of S3's types have in common.
macro_rules! with_checksum {
    ($checksum:expr, $output:expr) => {{
        let mut output = $output;
        if let Some($crate::checksum::Checksum { algorithm, value }) = $checksum {
            *match algorithm {
                $crate::checksum::Algorithm::Crc32 => &mut output.checksum_crc32,
                $crate::checksum::Algorithm::Crc32c => &mut output.checksum_crc32c,
                $crate::checksum::Algorithm::Crc64Nvme => &mut output.checksum_crc64nvme,
                $crate::checksum::Algorithm::Sha1 => &mut output.checksum_sha1,
                $crate::checksum::Algorithm::Sha256 => &mut output.checksum_sha256,
            } = Some(value);
        }
        output
    }};
}
pub(crate) use with_checksum;

impl Algorithm {
    pub const ALL: [Self; 5] =
        [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "CRC32",
            Self::Crc32c => "CRC32C",
            Self::Crc64Nvme => "CRC64NVME",
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
        }
    }

    pub fn parse(name: &str) -> S3Result<Self> {
        let found = Self::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| s3_error!(NotImplemented, "The checksum {name} is not supported."))
    }

    pub fn header(self) -> String {
        format!("{HEADER_PREFIX}{}", self.name().to_lowercase())
    }

    /// A checksum with the length that all of this algorithm have.
    pub fn placeholder(self) -> Checksum {
        let bytes = match self {
            Self::Crc32 | Self::Crc32c => 4,
            Self::Crc64Nvme => 8,
            Self::Sha1 => 20,
            Self::Sha256 => 32,
        };
        Checksum { algorithm: self, value: BASE64.encode(vec![0; bytes]) }
    }

    /// With its width in bytes. Only CRCs can be combined into that of the whole.
    pub fn as_crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    /// The one that a request names, by a header, a trailer, or asking for it.
    pub fn of_request(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let values = headers.keys().filter_map(|name| name.as_str().strip_prefix(HEADER_PREFIX));
        let mut named: Vec<_> = values.map(String::from).collect();
        named.retain(|name| !["algorithm", "type", "mode"].contains(&name.as_str()));
        for trailer in text(headers, "x-amz-trailer").into_iter().flat_map(|it| it.split(',')) {
            let name = trailer.trim().to_lowercase().strip_prefix(HEADER_PREFIX).map(String::from);
            let refusal = || s3_error!(NotImplemented, "Only a checksum can be a trailer.");
            named.push(name.ok_or_else(refusal)?);
        }
        let asked = ["x-amz-sdk-checksum-algorithm", "x-amz-checksum-algorithm"];
        named.extend(asked.into_iter().filter_map(|name| text(headers, name)).map(String::from));
        let mut algorithms =
            named.iter().map(|name| Self::parse(name)).collect::<S3Result<Vec<_>>>()?;
        algorithms.dedup();
        match algorithms.as_slice() {
            [] | [_] => Ok(algorithms.pop()),
            _ => Err(s3_error!(InvalidRequest, "Expecting a single x-amz-checksum- header.")),
        }
    }
}

impl Checksum {
    /// The reverse of `to_string`.
    pub fn parse(stored: &str) -> Option<Self> {
        let (name, value) = stored.split_once(' ')?;
        Some(Self { algorithm: Algorithm::parse(name).ok()?, value: value.into() })
    }

    pub fn kind(&self) -> ChecksumType {
        ChecksumType::from_static(match self.value.contains('-') {
            true => ChecksumType::COMPOSITE,
            false => ChecksumType::FULL_OBJECT,
        })
    }

    /// The checksum of an object, from each part's checksum and size.
    pub fn of_parts(
        algorithm: Algorithm,
        full_object: bool,
        parts: &[(Self, u64)],
    ) -> Option<Self> {
        let mut decoded =
            parts.iter().map(|(it, size)| Some((BASE64.decode(&it.value).ok()?, *size)));
        let value = match algorithm.as_crc().filter(|_| full_object) {
            Some((crc, width)) => {
                let whole = decoded.try_fold(0, |whole, part| {
                    let (bytes, size) = part?;
                    let part = bytes.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
                    Some(crc_fast::checksum_combine(crc, whole, part, size))
                })?;
                BASE64.encode(whole.to_be_bytes().get(8 - width..)?)
            }
            None => {
                let mut digester = Digester::new(Some(algorithm));
                decoded.try_for_each(|part| part.map(|(bytes, _)| digester.update(&bytes)))?;
                format!("{}-{}", digester.finish().checksum?.value, parts.len())
            }
        };
        Some(Self { algorithm, value })
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.algorithm.name(), self.value)
    }
}

pub struct Digester {
    md5: Md5,
    algorithm: Option<Algorithm>,
    further: ChecksumHasher,
}

pub struct Digests {
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
}

impl Digester {
    pub fn new(algorithm: Option<Algorithm>) -> Self {
        let is = |wanted| algorithm == Some(wanted);
        let further = ChecksumHasher {
            crc32: is(Algorithm::Crc32).then(Default::default),
            crc32c: is(Algorithm::Crc32c).then(Default::default),
            crc64nvme: is(Algorithm::Crc64Nvme).then(Default::default),
            sha1: is(Algorithm::Sha1).then(Default::default),
            sha256: is(Algorithm::Sha256).then(Default::default),
        };
        Self { md5: Md5::new(), algorithm, further }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.further.update(bytes);
    }

    pub fn finish(self) -> Digests {
        let all = self.further.finalize();
        let crc = all.checksum_crc32.or(all.checksum_crc32c).or(all.checksum_crc64nvme);
        let value = crc.or(all.checksum_sha1).or(all.checksum_sha256);
        let checksum =
            self.algorithm.zip(value).map(|(algorithm, value)| Checksum { algorithm, value });
        Digests { md5: self.md5.finalize(), checksum }
    }
}

/// The MD5 that a request claims for its body.
pub fn claimed_md5(headers: &HeaderMap) -> S3Result<Option<[u8; 16]>> {
    let decode = |claimed| BASE64.decode(claimed).ok()?.try_into().ok();
    let invalid = || s3_error!(InvalidDigest, "Content-MD5 must be 16 bytes in base64.");
    headers.get("content-md5").map(|claimed| decode(claimed).ok_or_else(invalid)).transpose()
}

impl Digests {
    /// Fails unless they are all that the sender has claimed.
    pub fn check(&self, headers: &HeaderMap, trailers: &HeaderMap) -> S3Result<()> {
        if claimed_md5(headers)?.is_some_and(|claimed| claimed != self.md5) {
            return Err(s3_error!(BadDigest, "The Content-MD5 does not match what was received."));
        }
        self.check_checksum(headers, trailers)
    }

    /// The part of [`Self::check`] that is not about the MD5.
    pub fn check_checksum(&self, headers: &HeaderMap, trailers: &HeaderMap) -> S3Result<()> {
        let name = self.checksum.as_ref().map(|it| it.algorithm.header());
        if let Some(other) = trailers.keys().find(|it| Some(it.as_str()) != name.as_deref()) {
            return Err(s3_error!(InvalidRequest, "The trailer {other} was not announced."));
        }
        let (Some(Checksum { algorithm, value }), Some(name)) = (&self.checksum, name) else {
            return Ok(());
        };
        if headers.contains_key("x-amz-trailer") && trailers.is_empty() {
            return Err(s3_error!(IncompleteBody, "The trailer {name} is missing."));
        }
        if [headers, trailers].iter().filter_map(|it| it.get(&name)).any(|claimed| claimed != value)
        {
            return Err(s3_error!(
                BadDigest,
                "The {} does not match what was received.",
                algorithm.name()
            ));
        }
        Ok(())
    }

    /// The headers that tell a writer what was stored.
    pub fn headers(&self) -> HeaderMap {
        let etag = header("etag", &format!("\"{}\"", hex::encode(self.md5)));
        let checksum =
            self.checksum.as_ref().and_then(|it| header(&it.algorithm.header(), &it.value));
        etag.into_iter().chain(checksum).collect()
    }
}
