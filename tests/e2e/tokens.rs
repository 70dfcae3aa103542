//! What tokens and roles must never do.
