//! Verifies the digests that a client gives for its body, in `Content-MD5` or in the headers
//! `Content-Digest` and `Repr-Digest` of RFC 9530.

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use md5::{Digest, Md5};

use crate::failure::{Failure, Reason};

/// Hashes a body with each algorithm for which the client has given a digest.
#[derive(Default)]
pub struct Digests(Vec<ExpectedDigest>);

/// Pairs a digest that the client has given with the hasher that checks it.
struct ExpectedDigest {
    header: &'static str,
    /// Holds the digest, decoded from base64.
    value: Vec<u8>,
    hasher: Hasher,
}

#[derive(Clone)]
enum Hasher {
    Md5(Md5),
    Sha(Context),
}

impl Digests {
    /// Reads the digests in `headers`. Fails if a digest header is present but cannot be checked.
    pub fn of(headers: &HeaderMap) -> Result<Self, Failure> {
        let mut digests = Self::default();
        // A value that is not ASCII becomes the empty text, which holds no valid digest.
        let values_of = |name| {
            headers
                .get_all(name)
                .iter()
                .map(|value| value.to_str().unwrap_or_default())
        };
        for text in values_of("content-md5") {
            digests.add(
                "Content-MD5",
                Hasher::Md5(Md5::new()),
                Some(text),
                "the 16 bytes of the MD5 in base64, not hex",
            )?;
        }
        // The two headers differ only for a body with a `Content-Encoding`. The proxy refuses an
        // encoded upload, so both headers describe the bytes as they arrive.
        for header in ["Content-Digest", "Repr-Digest"] {
            let count_before = digests.0.len();
            let expected_form = "sha-256=:BASE64:, or the same with sha-512, sha or md5";
            for member in values_of(header).flat_map(|text| text.split(',')) {
                // Each member of the list has the form `algorithm=:base64:`, with optional
                // parameters after a `;`. A member with an unknown algorithm is skipped.
                let digest = member.split(';').next().unwrap_or_default();
                let (algorithm, value) = digest.split_once('=').unwrap_or_default();
                if let Some(hasher) = Hasher::named(algorithm.trim()) {
                    let base64 = value
                        .trim()
                        .strip_prefix(':')
                        .and_then(|rest| rest.strip_suffix(':'));
                    digests.add(header, hasher, base64, expected_form)?;
                }
            }
            // A header that has added no digest is refused. Ignoring the header would let the
            // sender believe that the body was checked.
            if headers.contains_key(header) && digests.0.len() == count_before {
                return Err(invalid(header, expected_form));
            }
        }
        Ok(digests)
    }

    /// Adds a digest to check. Fails if `base64` is `None` or is not a digest of the hasher's
    /// length, and then tells the client to use `expected_form`. Also fails if the algorithm
    /// already has a different digest.
    fn add(
        &mut self,
        header: &'static str,
        hasher: Hasher,
        base64: Option<&str>,
        expected_form: &str,
    ) -> Result<(), Failure> {
        let decoded = base64.and_then(|text| STANDARD.decode(text).ok());
        let value = decoded
            .filter(|value| value.len() == hasher.digest().len())
            .ok_or_else(|| invalid(header, expected_form))?;
        // Each digest costs a pass over the body, so an algorithm that is given twice is checked
        // once. The length of a digest identifies its algorithm.
        let has_same_algorithm = |earlier: &&ExpectedDigest| earlier.value.len() == value.len();
        match self.0.iter().find(has_same_algorithm) {
            Some(earlier) if earlier.value != value => {
                return Err(invalid(header, "one value for each algorithm"));
            }
            // The same digest is already in the list.
            Some(_) => {}
            None => self.0.push(ExpectedDigest {
                header,
                value,
                hasher,
            }),
        }
        Ok(())
    }

    pub fn update(&mut self, bytes: &[u8]) {
        for expected in &mut self.0 {
            match &mut expected.hasher {
                Hasher::Md5(hasher) => hasher.update(bytes),
                Hasher::Sha(hasher) => hasher.update(bytes),
            }
        }
    }

    /// Fails unless the bytes that were hashed match every digest.
    pub fn verify(&self) -> Result<(), Failure> {
        let Some(wrong) = self
            .0
            .iter()
            .find(|expected| expected.hasher.digest() != expected.value)
        else {
            return Ok(());
        };
        Err(Reason::DigestMismatch.because(format!(
            "The body does not match its {}. What arrived has the digest {}. Check that the file \
             has not changed, and send it again.",
            wrong.header,
            STANDARD.encode(wrong.hasher.digest())
        )))
    }
}

impl Hasher {
    /// Returns a hasher for an algorithm's name in RFC 9530, or `None` if the algorithm is not
    /// supported.
    fn named(name: &str) -> Option<Self> {
        Some(match &*name.to_ascii_lowercase() {
            "md5" => Self::Md5(Md5::new()),
            "sha" => Self::Sha(Context::new(&SHA1_FOR_LEGACY_USE_ONLY)),
            "sha-256" => Self::Sha(Context::new(&SHA256)),
            "sha-512" => Self::Sha(Context::new(&SHA512)),
            _ => return None,
        })
    }

    /// Returns the digest of the bytes so far. Finishing consumes a hasher, so a clone is finished.
    fn digest(&self) -> Vec<u8> {
        match self.clone() {
            Self::Md5(hasher) => hasher.finalize().to_vec(),
            Self::Sha(hasher) => hasher.finish().as_ref().to_vec(),
        }
    }
}

fn invalid(header: &str, expected_form: &str) -> Failure {
    Reason::InvalidHeader.because(format!(
        "{header} cannot be checked as it is written. Give {expected_form}."
    ))
}
