//! Encodes and encrypts stored values.
//!
//! In this module, a *key* is always an encryption key, and the string under which an entry is
//! stored is called its *name*.
//!
//! A value's first byte is its format version. Version 1 is `01 00 text` for plain text, or
//! `01 01 nonce ciphertext tag` for encrypted text. The cipher is ChaCha20-Poly1305, with a key
//! derived by HKDF-SHA256. The tag also covers the entry's name, so a value cannot be moved to
//! another entry.
//!
//! A value whose first byte is `00` is an *id*: random bytes or a number. An id is no secret, so it
//! is never encrypted.
//!
//! The *spellings* of a key are the key with and without a line ending. Replicas may be given the
//! same key in different spellings, so a value is decrypted with whichever spelling fits.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::digest::SHA256_OUTPUT_LEN;
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::{ExposeSecret, SecretString};

/// Marks a value that holds only an id or a number. This byte stands in place of the version.
const ID_PREFIX: u8 = 0;
const VERSION: u8 = 1;
/// Follows the version in a value that is not encrypted.
const PLAIN: u8 = 0;
/// Follows the version in an encrypted value.
const ENCRYPTED: u8 = 1;
/// Gives the position, in `Envelope::ciphers`, of the current key in exactly the spelling that the
/// settings give.
const CURRENT_CIPHER: usize = 0;
/// Sets how many bytes of a key's hash make up its fingerprint.
const FINGERPRINT_BYTES: usize = 8;

/// Returns a new random id. An id is only ever compared, so it is stored without encryption.
pub(super) fn random_id() -> Vec<u8> {
    [&[ID_PREFIX], &rand::random::<[u8; 16]>()[..]].concat()
}

/// Encodes a number as an id, so that it is stored without encryption.
pub(super) fn unencrypted_number(number: u64) -> Vec<u8> {
    [&[ID_PREFIX], &number.to_be_bytes()[..]].concat()
}

/// Returns an id as text, because the store's methods take and return only text. The text starts
/// with a NUL, unlike any other stored text. That NUL tells the store not to encrypt the id.
pub(super) fn id_as_text(id: &[u8]) -> String {
    format!("\0{}", BASE64_STANDARD.encode(id))
}

/// Reverses [`id_as_text`]. Returns `None` for ordinary text.
pub(super) fn id_in_text(text: &str) -> Option<Vec<u8>> {
    let id = BASE64_STANDARD.decode(text.strip_prefix('\0')?).ok()?;
    is_plain_id_or_number(&id).then_some(id)
}

pub(super) fn is_plain_id_or_number(stored: &[u8]) -> bool {
    stored.first() == Some(&ID_PREFIX)
}

/// Says why a stored value cannot be decrypted.
#[derive(Debug, PartialEq)]
pub(super) enum Unreadable {
    UnknownFormat,
    NoKey,
    WrongKey,
}

/// Holds a value's text, and records how the value was encrypted.
pub(super) struct Decrypted {
    pub text: String,
    /// Gives the position, in `Envelope::ciphers`, of the cipher that decrypted the value. The
    /// field is `None` if the value was not encrypted.
    pub cipher: Option<usize>,
}

/// Says which of the two configured keys a cipher is derived from.
#[derive(Clone, Copy, PartialEq)]
enum KeyAge {
    Current,
    /// The store is being rotated away from this key.
    Previous,
}

/// Encrypts and decrypts with one spelling of one key.
struct Cipher {
    // The library calls this type "less safe" because the caller chooses each nonce.
    key: LessSafeKey,
    age: KeyAge,
}

impl Cipher {
    /// Returns a cipher for each spelling of the key, starting with the key exactly as given.
    fn one_per_spelling(key: &SecretString, age: KeyAge) -> Vec<Self> {
        let given = key.expose_secret();
        let mut ciphers = vec![Self::new(given, age)];
        for line_ending in ["", "\n", "\r\n"] {
            let spelling = format!("{}{line_ending}", without_line_endings(key));
            if spelling != given {
                ciphers.push(Self::new(&spelling, age));
            }
        }
        ciphers
    }

    fn new(key: &str, age: KeyAge) -> Self {
        let material = key_material(key);
        // The label makes this output differ from the fingerprint, which has the same salt.
        let derived = material
            .expand(&[b"version 1"], &CHACHA20_POLY1305)
            .expect("a key is within HKDF's limit");
        Self {
            key: LessSafeKey::new(UnboundKey::from(derived)),
            age,
        }
    }

    fn encrypt(&self, name: &str, text: &str) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut buffer = text.as_bytes().to_vec();
        self.key
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(name),
                &mut buffer,
            )
            .expect("entries are far below the cipher's size limit");
        [&[VERSION, ENCRYPTED], &nonce[..], &buffer].concat()
    }

    /// Decrypts `nonce ciphertext tag`. Returns `None` if the key or the name is wrong, or if the
    /// bytes are damaged.
    fn decrypt(&self, name: &str, encrypted: &[u8]) -> Option<Vec<u8>> {
        let (nonce, ciphertext) = encrypted.split_first_chunk()?;
        let mut buffer = ciphertext.to_vec();
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let text = self
            .key
            .open_in_place(nonce, Aad::from(name), &mut buffer)
            .ok()?;
        Some(text.to_vec())
    }
}

/// Converts between an entry's text and its stored bytes, using the configured keys.
pub(super) struct Envelope {
    /// Holds the current key's ciphers, followed by the previous key's ciphers. The list is empty
    /// if the store has no key.
    ciphers: Vec<Cipher>,
    /// Gives the position, in `ciphers`, of the cipher that `encrypt` uses.
    active_cipher: AtomicUsize,
    /// Says whether `decrypt` accepts a value that is not encrypted.
    accepts_plain: bool,
    /// Identifies the current key by a fingerprint, which does not reveal the key.
    pub key_id: Option<String>,
    /// Identifies the previous key in the same way.
    pub previous_key_id: Option<String>,
}

impl Envelope {
    /// Creates the envelope for a store that only the proxy's system user can write to. Plain
    /// entries are accepted, because they may date from before a key was set.
    pub fn private(key: Option<&SecretString>, previous: Option<&SecretString>) -> Self {
        let mut ciphers = Vec::new();
        if let Some(key) = key {
            ciphers.extend(Cipher::one_per_spelling(key, KeyAge::Current));
        }
        if let Some(previous) = previous {
            ciphers.extend(Cipher::one_per_spelling(previous, KeyAge::Previous));
        }
        Self {
            ciphers,
            active_cipher: CURRENT_CIPHER.into(),
            accepts_plain: true,
            key_id: key.map(fingerprint),
            previous_key_id: previous.map(fingerprint),
        }
    }

    /// Creates the envelope for a store that other programs may write to, which is Redis. Such a
    /// store always has a key, so a plain entry can only be a forgery, and is refused.
    pub fn shared(key: &SecretString, previous: Option<&SecretString>) -> Self {
        Self {
            accepts_plain: false,
            ..Self::private(Some(key), previous)
        }
    }

    /// Makes `encrypt` use the key that `marker` was encrypted with.
    ///
    /// The *marker* is an entry that every replica must decrypt before it writes. So every replica
    /// can read a value that is encrypted with the marker's key. The current key gives no such
    /// guarantee, because some replicas lack that key during a rotation.
    pub fn use_key_of(&self, marker: &Decrypted) {
        self.active_cipher
            .store(marker.cipher.unwrap_or(CURRENT_CIPHER), Relaxed);
    }

    /// Returns the bytes to store for `text` under the entry `name`. Without a key, the text stays
    /// plain.
    pub fn encrypt(&self, name: &str, text: &str) -> Vec<u8> {
        self.encrypt_with(self.active_cipher.load(Relaxed), name, text)
    }

    /// Encrypts with the current key, even while the marker still uses the previous key.
    pub fn encrypt_with_current_key(&self, name: &str, text: &str) -> Vec<u8> {
        self.encrypt_with(CURRENT_CIPHER, name, text)
    }

    fn encrypt_with(&self, cipher_index: usize, name: &str, text: &str) -> Vec<u8> {
        match self.ciphers.get(cipher_index) {
            Some(cipher) => cipher.encrypt(name, text),
            // The store has no key, so there are no ciphers.
            None => [&[VERSION, PLAIN], text.as_bytes()].concat(),
        }
    }

    /// Decodes the bytes stored under the entry `name`, trying every configured key.
    pub fn decrypt(&self, name: &str, stored: &[u8]) -> Result<Decrypted, Unreadable> {
        match stored {
            [VERSION, PLAIN, text @ ..] if self.accepts_plain => Ok(Decrypted {
                text: String::from_utf8_lossy(text).into_owned(),
                cipher: None,
            }),
            [VERSION, ENCRYPTED, ..] if self.ciphers.is_empty() => Err(Unreadable::NoKey),
            [VERSION, ENCRYPTED, encrypted @ ..] => self.try_each_cipher(name, encrypted),
            _ => Err(Unreadable::UnknownFormat),
        }
    }

    fn try_each_cipher(&self, name: &str, encrypted: &[u8]) -> Result<Decrypted, Unreadable> {
        for (index, cipher) in self.ciphers.iter().enumerate() {
            if let Some(text) = cipher.decrypt(name, encrypted) {
                return Ok(Decrypted {
                    text: String::from_utf8_lossy(&text).into_owned(),
                    cipher: Some(index),
                });
            }
        }
        Err(Unreadable::WrongKey)
    }

    /// Returns whether the value was encrypted with the previous key.
    pub fn is_encrypted_with_previous_key(&self, value: &Decrypted) -> bool {
        value
            .cipher
            .is_some_and(|index| self.ciphers[index].age == KeyAge::Previous)
    }

    /// Returns whether the value was stored as plain text although the store has a key.
    pub fn needs_encryption(&self, value: &Decrypted) -> bool {
        value.cipher.is_none() && !self.ciphers.is_empty()
    }
}

fn without_line_endings(key: &SecretString) -> &str {
    key.expose_secret().trim_matches(['\r', '\n'])
}

/// Runs HKDF's extract step on a configured key.
fn key_material(key: &str) -> Prk {
    Salt::new(HKDF_SHA256, b"masv-proxy store").extract(key.as_bytes())
}

/// Returns a short text in hex that identifies a key without revealing it. All spellings of a key
/// have the same fingerprint.
fn fingerprint(key: &SecretString) -> String {
    let mut bytes = [0; SHA256_OUTPUT_LEN];
    let material = key_material(without_line_endings(key));
    material
        .expand(&[b"fingerprint"], HKDF_SHA256)
        .and_then(|output| output.fill(&mut bytes))
        .expect("it is one block");
    bytes[..FINGERPRINT_BYTES]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}
