//! The form of a stored value: a format version, then the text, plain or encrypted.
//!
//! Version 1 is `01 00 text` or `01 01 nonce ciphertext tag`. The cipher is ChaCha20-Poly1305 under a
//! key derived with HKDF-SHA256. It covers the entry's name, so a value cannot be moved to another.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::{ExposeSecret, SecretString};

/// In place of a version, this starts a value that holds nothing but an id or a number.
const ID: u8 = 0;
const VERSION: u8 = 1;
const PLAIN: u8 = 0;
const ENCRYPTED: u8 = 1;

/// Returns a value for an entry that is only ever compared, and so needs no encryption.
pub(super) fn random_id() -> Vec<u8> {
    [&[ID], &rand::random::<[u8; 16]>()[..]].concat()
}

pub(super) fn number_as_id(number: u64) -> Vec<u8> {
    [&[ID], &number.to_be_bytes()[..]].concat()
}

/// Returns the text that stands for an id in the store's operations. No other text starts with a NUL.
pub(super) fn id_as_text(id: &[u8]) -> String {
    format!("\0{}", BASE64_STANDARD.encode(id))
}

pub(super) fn id_in_text(text: &str) -> Option<Vec<u8>> {
    let id = BASE64_STANDARD.decode(text.strip_prefix('\0')?).ok()?;
    is_id(&id).then_some(id)
}

pub(super) fn is_id(stored: &[u8]) -> bool {
    stored.first() == Some(&ID)
}

#[derive(Debug, PartialEq)]
pub(super) enum Unreadable {
    UnknownFormat,
    NoKey,
    WrongKey,
}

pub(super) struct Decrypted {
    pub text: String,
    /// Which of the envelope's ciphers fitted. `None` for plain text.
    pub cipher: Option<usize>,
}

struct Cipher {
    key: LessSafeKey,
    is_previous: bool,
}

impl Cipher {
    /// One for the key as given, and one for each line ending that another replica may have on it.
    fn spellings(key: &SecretString, is_previous: bool) -> impl Iterator<Item = Self> {
        let given = key.expose_secret();
        let others = ["", "\n", "\r\n"].map(|end| format!("{}{end}", bare(key)));
        let spellings = [given.to_owned()]
            .into_iter()
            .chain(others.into_iter().filter(move |other| other != given));
        spellings.map(move |spelling| {
            let material = extract(&spelling);
            let key = material
                .expand(&[b"version 1"], &CHACHA20_POLY1305)
                .expect("a key is within HKDF's limit");
            Self {
                key: LessSafeKey::new(UnboundKey::from(key)),
                is_previous,
            }
        })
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

    fn decrypt(&self, name: &str, encrypted: &[u8]) -> Option<Vec<u8>> {
        let (nonce, ciphertext) = encrypted.split_first_chunk()?;
        let mut buffer = ciphertext.to_vec();
        Some(
            self.key
                .open_in_place(
                    Nonce::assume_unique_for_key(*nonce),
                    Aad::from(name),
                    &mut buffer,
                )
                .ok()?
                .to_vec(),
        )
    }
}

pub(super) struct Envelope {
    /// The current key as given comes first.
    ciphers: Vec<Cipher>,
    /// The one that `encrypt` uses.
    active: AtomicUsize,
    accepts_plain: bool,
    /// Fingerprints, which name a key without giving it away.
    pub key_id: Option<String>,
    pub previous_key_id: Option<String>,
}

impl Envelope {
    /// For a file of our own, which may hold plain entries from before a key was set.
    pub fn private(key: Option<&SecretString>, previous: Option<&SecretString>) -> Self {
        let current = key
            .into_iter()
            .flat_map(|key| Cipher::spellings(key, false));
        Self {
            ciphers: current
                .chain(
                    previous
                        .into_iter()
                        .flat_map(|key| Cipher::spellings(key, true)),
                )
                .collect(),
            active: 0.into(),
            accepts_plain: true,
            key_id: key.map(fingerprint),
            previous_key_id: previous.map(fingerprint),
        }
    }

    /// For a server that others can write to: a plain entry there is a forgery.
    pub fn shared(key: &SecretString, previous: Option<&SecretString>) -> Self {
        Self {
            accepts_plain: false,
            ..Self::private(Some(key), previous)
        }
    }

    /// From now on, encrypts with the key that this value had, since every replica can read that one.
    pub fn follow(&self, value: &Decrypted) {
        self.active.store(value.cipher.unwrap_or(0), Relaxed);
    }

    pub fn encrypt(&self, name: &str, text: &str) -> Vec<u8> {
        self.encrypt_with(self.active.load(Relaxed), name, text)
    }

    pub fn encrypt_with_current_key(&self, name: &str, text: &str) -> Vec<u8> {
        self.encrypt_with(0, name, text)
    }

    fn encrypt_with(&self, cipher: usize, name: &str, text: &str) -> Vec<u8> {
        match self.ciphers.get(cipher) {
            Some(cipher) => cipher.encrypt(name, text),
            None => [&[VERSION, PLAIN], text.as_bytes()].concat(),
        }
    }

    pub fn decrypt(&self, name: &str, stored: &[u8]) -> Result<Decrypted, Unreadable> {
        let (text, cipher) = match stored {
            [VERSION, PLAIN, text @ ..] if self.accepts_plain => (text.to_vec(), None),
            [VERSION, ENCRYPTED, ..] if self.ciphers.is_empty() => return Err(Unreadable::NoKey),
            [VERSION, ENCRYPTED, encrypted @ ..] => {
                let attempt = |(index, cipher): (usize, &Cipher)| {
                    Some((cipher.decrypt(name, encrypted)?, Some(index)))
                };
                self.ciphers
                    .iter()
                    .enumerate()
                    .find_map(attempt)
                    .ok_or(Unreadable::WrongKey)?
            }
            _ => return Err(Unreadable::UnknownFormat),
        };
        Ok(Decrypted {
            text: String::from_utf8_lossy(&text).into_owned(),
            cipher,
        })
    }

    pub fn had_previous_key(&self, value: &Decrypted) -> bool {
        value
            .cipher
            .is_some_and(|index| self.ciphers[index].is_previous)
    }

    /// Whether the value was plain although there is a key now.
    pub fn lacked_key(&self, value: &Decrypted) -> bool {
        value.cipher.is_none() && !self.ciphers.is_empty()
    }
}

fn bare(key: &SecretString) -> &str {
    key.expose_secret().trim_matches(['\r', '\n'])
}

fn extract(key: &str) -> Prk {
    Salt::new(HKDF_SHA256, b"masv-proxy store").extract(key.as_bytes())
}

fn fingerprint(key: &SecretString) -> String {
    let mut bytes = [0; 32];
    let material = extract(bare(key));
    material
        .expand(&[b"fingerprint"], HKDF_SHA256)
        .and_then(|output| output.fill(&mut bytes))
        .expect("it is one block");
    bytes[..8]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}
