//! Reads and writes the marker: the entry `format`, which a process decrypts to check that it has
//! the right format and encryption key.
//!
//! During a key rotation, some entries still have the old key. The marker is then encrypted with
//! the new key, and contains the old marker, which is encrypted with the old key. So a process can
//! open the store only if it has both keys. With no rotation under way, the marker is *settled*.
//!
//! The [`Envelope`] holds the configured keys, and encrypts and decrypts entries with them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::backend::{Change, FOREVER};
use super::envelope::{Decrypted, Envelope, Unreadable};
use super::error::{ErrorKind, StoreError, WrongKey};

/// Names the marker's entry in the store.
pub(super) const ENTRY_NAME: &str = "format";
/// The marker holds this text while no key rotation is under way.
const SETTLED_TEXT: &str = "masv-proxy";
/// Starts the marker's text during a key rotation. The old marker follows in base64.
const ROTATING_PREFIX: &str = "masv-proxy rotating from ";

/// Holds a marker that this process could decrypt.
pub(super) struct Marker {
    /// Holds the encrypted bytes, which a compare-and-swap of the marker needs.
    pub stored: Vec<u8>,
    pub content: Decrypted,
}

impl Marker {
    /// Decrypts a stored marker. Fails if the format is unknown, or if a key is missing or wrong.
    pub fn read(stored: Vec<u8>, envelope: &Envelope) -> Result<Self, StoreError> {
        let content = envelope
            .decrypt(ENTRY_NAME, &stored)
            .map_err(|cause| explain_unreadable(cause, envelope))?;
        if let Some(encoded) = content.text.strip_prefix(ROTATING_PREFIX) {
            // A rotation is under way, so this process must have the old key too. Invalid base64
            // gives an empty marker, which then fails to decrypt.
            let old_marker = BASE64_STANDARD.decode(encoded).unwrap_or_default();
            if envelope.decrypt(ENTRY_NAME, &old_marker).is_err() {
                return Err(WrongKey::RotationUnfinished.into());
            }
        }
        Ok(Self { stored, content })
    }

    pub fn is_rotating(&self) -> bool {
        self.content.text.starts_with(ROTATING_PREFIX)
    }

    /// Returns the change that writes the marker of a store with no key rotation under way.
    pub fn change_to_settled(envelope: &Envelope) -> Change {
        Change::set(
            ENTRY_NAME,
            envelope.encrypt(ENTRY_NAME, SETTLED_TEXT),
            FOREVER,
        )
    }

    /// Returns the change that starts a rotation from the old key, which encrypts this marker, to
    /// the new key. The envelope calls the new key its current key.
    pub fn change_to_rotating(&self, envelope: &Envelope) -> Change {
        let text = format!("{ROTATING_PREFIX}{}", BASE64_STANDARD.encode(&self.stored));
        Change::set(
            ENTRY_NAME,
            envelope.encrypt_with_current_key(ENTRY_NAME, &text),
            FOREVER,
        )
    }
}

/// Returns the error that tells the operator why the marker cannot be decrypted.
fn explain_unreadable(cause: Unreadable, envelope: &Envelope) -> StoreError {
    match cause {
        Unreadable::UnknownFormat => ErrorKind::UnknownFormat.because(
            "its format is unknown to this release: upgrade masv-proxy, or use an empty store",
        ),
        Unreadable::NoKey => WrongKey::Missing.into(),
        // Both a current and a previous key are configured, and neither fits.
        Unreadable::WrongKey if envelope.previous_key_id.is_some() => {
            WrongKey::BothDifferent.into()
        }
        Unreadable::WrongKey => WrongKey::Different.into(),
    }
}
