//! A body in `multipart/form-data`: some short fields, and then a file of any length.

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem;
use s3s::{S3Error, S3Result, s3_error};

use super::wire::Wire;

/// For all that comes before the file, and again for all that follows it.
const MAX_FIELD_BYTES: usize = 64 << 10;

/// The fields before the file, with their names in lower case.
pub struct Fields {
    pub values: Vec<(String, String)>,
    pub file_name: String,
}

pub struct Parts {
    /// What ends a part.
    delimiter: Vec<u8>,
    buffer: BytesMut,
    has_ended: bool,
}

fn malformed(cause: &str) -> S3Error {
    s3_error!(MalformedPOSTRequest, "The form is not valid: {cause}.")
}

/// The value of a header's parameter. Browsers escape a quotation mark as `%22`, so the next one ends the value.
fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (found, after) = rest.split_once('=')?;
        let (value, after) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(';').map_or((after.trim(), ""), |it| (it.0.trim(), it.1)),
        };
        if found.trim_matches([' ', ';', '\t']).eq_ignore_ascii_case(name) {
            return Some(value);
        }
        rest = after;
    }
}

impl Parts {
    pub fn new(content_type: &str) -> S3Result<Self> {
        let boundary =
            parameter(content_type, "boundary").filter(|it| (1..=200).contains(&it.len()));
        let delimiter =
            format!("\r\n--{}", boundary.ok_or_else(|| malformed("it has no boundary"))?).into();
        // The first delimiter has no line break before it.
        Ok(Self { delimiter, buffer: BytesMut::from(&b"\r\n"[..]), has_ended: false })
    }

    async fn fill(&mut self, wire: &mut Wire) -> S3Result<()> {
        self.buffer.extend_from_slice(
            &wire
                .next(usize::MAX)
                .await?
                .ok_or_else(|| malformed("it ends before its file does"))?,
        );
        Ok(())
    }

    /// Takes all up to `end`, which it drops. `budget` is how much may still be taken.
    async fn until(&mut self, wire: &mut Wire, end: &[u8], budget: &mut usize) -> S3Result<String> {
        let too_long = || {
            s3_error!(MaxPostPreDataLengthExceededError, "The fields before the file are too long.")
        };
        loop {
            if let Some(at) = memmem::find(&self.buffer, end) {
                *budget = budget.checked_sub(at + end.len()).ok_or_else(too_long)?;
                let taken = self.buffer.split_to(at);
                self.buffer.advance(end.len());
                return String::from_utf8(taken.into())
                    .map_err(|_| malformed("a field is not UTF-8"));
            }
            if self.buffer.len() > *budget {
                return Err(too_long());
            }
            self.fill(wire).await?;
        }
    }

    pub async fn read_fields(&mut self, wire: &mut Wire) -> S3Result<Fields> {
        let (delimiter, mut budget, mut values) =
            (self.delimiter.clone(), MAX_FIELD_BYTES, Vec::new());
        self.until(wire, &delimiter, &mut budget).await?;
        loop {
            let head = self.until(wire, b"\r\n\r\n", &mut budget).await?;
            let disposition = head
                .lines()
                .find(|line| line.to_lowercase().starts_with("content-disposition:"))
                .unwrap_or_default();
            let name = parameter(disposition, "name")
                .ok_or_else(|| malformed("a field has no name"))?
                .to_lowercase();
            if name == "file" {
                let path = parameter(disposition, "filename").unwrap_or_default();
                return Ok(Fields {
                    values,
                    file_name: path.rsplit(['/', '\\']).next().unwrap_or_default().into(),
                });
            }
            values.push((name, self.until(wire, &delimiter, &mut budget).await?));
        }
    }

    /// The next piece of the file, or `None` at its end. Fields that follow it are passed over.
    pub async fn next_of_file(&mut self, wire: &mut Wire) -> S3Result<Option<Bytes>> {
        while !self.has_ended {
            let end = memmem::find(&self.buffer, &self.delimiter);
            self.has_ended = end.is_some();
            // The last bytes may be the beginning of the delimiter.
            match end.unwrap_or(self.buffer.len().saturating_sub(self.delimiter.len())) {
                0 if end.is_none() => self.fill(wire).await?,
                length => return Ok(Some(self.buffer.split_to(length).freeze())),
            }
        }
        let mut passed = 0;
        while let Some(piece) = wire.next(usize::MAX).await?.filter(|_| passed <= MAX_FIELD_BYTES) {
            passed += piece.len();
        }
        Ok(None)
    }
}
