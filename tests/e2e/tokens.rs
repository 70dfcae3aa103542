//! A client never holds, renews or sees a token.
//!
//! | A test of | Goes in |
//! |---|---|
//! | The account's API key or password | `logins` |
//! | Obtaining a package's or a transfer's token for the first time | `lookups` |
//! | Replacing a token that has expired or was refused | `renewal` |
//! | Keeping tokens out of replies | `concealing` |

mod concealing;
mod logins;
mod lookups;
mod renewal;
