//! The entry `format`, which tells before anything else whether the format and the key fit.
//!
//! During a key rotation it is encrypted with the new key and holds the old marker, so that it takes
//! both keys to open the store.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::backend::{Change, FOREVER};
use super::envelope::{Decrypted, Envelope, Unreadable};
use super::status::OpenError;

pub(super) const KEY: &str = "format";
const TEXT: &str = "masv-proxy";
const ROTATING: &str = "masv-proxy rotating from ";

pub(super) struct Marker {
    pub stored: Vec<u8>,
    pub content: Decrypted,
}

impl Marker {
    pub fn read(stored: Vec<u8>, envelope: &Envelope) -> Result<Self, OpenError> {
        let has_previous = envelope.previous_key_id.is_some();
        let wrong_key = |problem: &str| OpenError::WrongKey(format!("{problem}. Nothing was changed"));
        let content = envelope.decrypt(KEY, &stored).map_err(|unreadable| match unreadable {
            Unreadable::UnknownFormat => OpenError::Unavailable(
                "its format is unknown to this release: upgrade masv-proxy, or use an empty store".into(),
            ),
            Unreadable::NoKey => {
                wrong_key("it is encrypted: set MASV_PROXY_STORE_KEY to the key that it was written with")
            }
            Unreadable::WrongKey if has_previous => wrong_key(
                "neither MASV_PROXY_STORE_KEY nor MASV_PROXY_STORE_KEY_PREVIOUS is the key that it was written with: \
                 set MASV_PROXY_STORE_KEY_PREVIOUS to that key",
            ),
            Unreadable::WrongKey => wrong_key(
                "MASV_PROXY_STORE_KEY is not the key that it was written with: set that key, or use an empty store. \
                 To change the key, give the old one as MASV_PROXY_STORE_KEY_PREVIOUS",
            ),
        })?;
        if let Some(earlier) = content.text.strip_prefix(ROTATING)
            && envelope.decrypt(KEY, &BASE64_STANDARD.decode(earlier).unwrap_or_default()).is_err()
        {
            return Err(wrong_key(
                "a key rotation is unfinished, and some entries still need the key that it started from: set \
                 MASV_PROXY_STORE_KEY to the new key and MASV_PROXY_STORE_KEY_PREVIOUS to the old one",
            ));
        }
        Ok(Self { stored, content })
    }

    pub fn is_rotating(&self) -> bool {
        self.content.text.starts_with(ROTATING)
    }

    /// Writes the marker of a store that has one key.
    pub fn settled(envelope: &Envelope) -> Change {
        Change::set(KEY, envelope.encrypt(KEY, TEXT), FOREVER)
    }

    /// Writes the marker that starts a rotation away from this one's key.
    pub fn rotating(&self, envelope: &Envelope) -> Change {
        let text = format!("{ROTATING}{}", BASE64_STANDARD.encode(&self.stored));
        Change::set(KEY, envelope.encrypt_with_current_key(KEY, &text), FOREVER)
    }
}
