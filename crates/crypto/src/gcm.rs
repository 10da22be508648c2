//! AES-256-GCM under a key that protects one message only, by the library that is faster on this processor.
//!
//! aws-lc has code for VAES only together with AVX-512. There it is the faster one, and without that ring is
//! twice as fast.

use crate::Invalid;

/// For a shorter message, aws-lc's setting up costs more than it saves.
const LEAST_BYTES_FOR_AWS_LC: usize = 8 << 10;

/// Whether aws-lc encrypts faster than ring here.
pub fn is_aws_lc_faster() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx512vl") && is_x86_feature_detected!("vaes");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// The two libraries have one interface, with types of their own.
macro_rules! gcm_by {
    ($module:ident, $library:ident) => {
        mod $module {
            use $library::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

            fn cipher(key: &[u8; 32]) -> Option<(LessSafeKey, Nonce)> {
                let key = UnboundKey::new(&AES_256_GCM, key).ok()?;
                Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
            }

            pub fn seal(key: &[u8; 32], context: &[u8], body: &mut [u8]) -> Option<[u8; 16]> {
                let (cipher, nonce) = cipher(key)?;
                let tag = cipher.seal_in_place_separate_tag(nonce, Aad::from(context), body);
                tag.ok()?.as_ref().try_into().ok()
            }

            pub fn open(
                key: &[u8; 32],
                context: &[u8],
                all: &mut [u8],
                at: usize,
            ) -> Option<usize> {
                let (cipher, nonce) = cipher(key)?;
                Some(cipher.open_within(nonce, Aad::from(context), all, at..).ok()?.len())
            }
        }
    };
}

gcm_by!(by_aws_lc, aws_lc_rs);
gcm_by!(by_ring, ring);

fn suits_aws_lc(bytes: &[u8]) -> bool {
    bytes.len() >= LEAST_BYTES_FOR_AWS_LC && is_aws_lc_faster()
}

/// Encrypts `body` in place, and returns its tag.
pub fn seal(key: &[u8; 32], context: &[u8], body: &mut [u8]) -> Result<[u8; 16], Invalid> {
    let seal = if suits_aws_lc(body) { by_aws_lc::seal } else { by_ring::seal };
    seal(key, context, body).ok_or(Invalid)
}

/// Decrypts the ciphertext and tag that `buffer` has from `start` on, to its very beginning. Returns the
/// plain text's length.
pub fn open(
    key: &[u8; 32],
    context: &[u8],
    buffer: &mut [u8],
    start: usize,
) -> Result<usize, Invalid> {
    let open = if suits_aws_lc(buffer) { by_aws_lc::open } else { by_ring::open };
    open(key, context, buffer, start).ok_or(Invalid)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_library_opens_what_the_other_has_sealed_and_nothing_else() {
        let (key, plain) = ([7; 32], Vec::from_iter((0..40_000).map(|it| it as u8)));
        for seal in [by_aws_lc::seal, by_ring::seal] {
            let mut body = plain.clone();
            let tag = seal(&key, b"here", &mut body).unwrap();
            let sealed = [&[0; 40][..], &body, &tag].concat();
            for open in [by_aws_lc::open, by_ring::open] {
                let mut buffer = sealed.clone();
                assert_eq!(open(&key, b"here", &mut buffer, 40), Some(plain.len()));
                assert!(buffer.starts_with(&plain));
                assert_eq!(open(&key, b"there", &mut sealed.clone(), 40), None);
                assert_eq!(open(&key, b"here", &mut [0; 45], 40), None);
                assert_eq!(open(&key, b"here", &mut [0; 30], 40), None);
            }
        }
    }
}
