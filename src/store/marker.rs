//! The entry `format`, which tells before anything else whether the format and the key fit.
//!
//! During a key rotation it is encrypted with the new key and holds the old marker, so that it takes
//! both keys to open the store.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::backend::{Change, FOREVER};
use super::envelope::{Decrypted, Envelope, Unreadable};
use super::error::{ErrorKind, StoreError, WrongKey};

pub(super) const KEY: &str = "format";
const TEXT: &str = "masv-proxy";
const ROTATING: &str = "masv-proxy rotating from ";

pub(super) struct Marker {
    pub stored: Vec<u8>,
    pub content: Decrypted,
}

impl Marker {
    pub fn read(stored: Vec<u8>, envelope: &Envelope) -> Result<Self, StoreError> {
        let content = envelope
            .decrypt(KEY, &stored)
            .map_err(|unreadable| match unreadable {
                Unreadable::UnknownFormat => ErrorKind::UnknownFormat.because(
                    "its format is unknown to this release: upgrade masv-proxy, or use an empty store",
                ),
                Unreadable::NoKey => WrongKey::Missing.into(),
                Unreadable::WrongKey if envelope.previous_key_id.is_some() => {
                    WrongKey::BothDifferent.into()
                }
                Unreadable::WrongKey => WrongKey::Different.into(),
            })?;
        if let Some(earlier) = content.text.strip_prefix(ROTATING)
            && envelope
                .decrypt(KEY, &BASE64_STANDARD.decode(earlier).unwrap_or_default())
                .is_err()
        {
            return Err(WrongKey::RotationUnfinished.into());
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
