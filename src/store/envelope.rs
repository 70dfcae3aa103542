//! The form of a stored value: a format version, then the text, plain or sealed.
//!
//! Version 1 is `01 00 text` or `01 01 nonce ciphertext tag`. Sealing is ChaCha20-Poly1305 under a
//! key derived with HKDF-SHA256. It covers the entry's name, so a value cannot be moved to another.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use secrecy::{ExposeSecret, SecretString};

use super::OpenError;

const VERSION: u8 = 1;
const PLAIN: u8 = 0;
const SEALED: u8 = 1;

pub struct Envelope {
    key: Option<LessSafeKey>,
    accepts_plain: bool,
}

impl Envelope {
    /// For a file of our own, which may hold plain entries from before a key was set.
    pub fn private(key: Option<&SecretString>) -> Self {
        Self { key: key.map(derive), accepts_plain: true }
    }

    /// For a server that others can write to: a plain entry there is a forgery.
    pub fn shared(key: &SecretString) -> Self {
        Self { key: Some(derive(key)), accepts_plain: false }
    }

    pub(super) fn seal(&self, name: &str, text: &str) -> Vec<u8> {
        let Some(key) = &self.key else {
            return [&[VERSION, PLAIN], text.as_bytes()].concat();
        };
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut sealed = text.as_bytes().to_vec();
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(name), &mut sealed)
            .expect("entries are far below the cipher's size limit");
        [&[VERSION, SEALED], &nonce[..], &sealed].concat()
    }

    pub(super) fn open(&self, name: &str, stored: &[u8]) -> Result<String, OpenError> {
        let wrong_key = |fault: &str| OpenError::WrongKey(format!("{fault}. Nothing was changed"));
        let text = match (stored, &self.key) {
            ([VERSION, PLAIN, text @ ..], _) if self.accepts_plain => text.to_vec(),
            ([VERSION, SEALED, ..], None) => {
                return Err(wrong_key("it is sealed: set MASV_PROXY_STORE_KEY to the key that it was written with"));
            }
            ([VERSION, SEALED, sealed @ ..], Some(key)) => unseal(key, name, sealed).ok_or_else(|| {
                wrong_key(
                    "MASV_PROXY_STORE_KEY is not the key that it was written with: set that key, or use an empty store",
                )
            })?,
            _ => {
                return Err(OpenError::Unavailable(
                    "its format is unknown to this release: upgrade masv-proxy, or use an empty store".into(),
                ));
            }
        };
        Ok(String::from_utf8_lossy(&text).into_owned())
    }

    /// Whether `stored` is plain although there is a key now.
    pub(super) fn would_seal(&self, stored: &[u8]) -> bool {
        self.key.is_some() && stored.starts_with(&[VERSION, PLAIN])
    }
}

fn derive(key: &SecretString) -> LessSafeKey {
    let material = Salt::new(HKDF_SHA256, b"masv-proxy store").extract(key.expose_secret().as_bytes());
    let key = material.expand(&[b"version 1"], &CHACHA20_POLY1305).expect("a key is shorter than HKDF's limit");
    LessSafeKey::new(UnboundKey::from(key))
}

fn unseal(key: &LessSafeKey, name: &str, sealed: &[u8]) -> Option<Vec<u8>> {
    let (nonce, ciphertext) = sealed.split_first_chunk()?;
    let mut buffer = ciphertext.to_vec();
    Some(key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(name), &mut buffer).ok()?.to_vec())
}
