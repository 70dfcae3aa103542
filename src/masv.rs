//! All that the proxy knows of MASV: routes, token kinds and claims, and the broker's own calls.

mod api;
mod call;
mod claims;
mod credential;
mod handle;
mod path;
mod pattern;
mod reply;
mod row;
mod site;
mod table;

pub use api::Api;
pub use call::{Call, Listing};
pub use claims::{Claims, is_jwt};
pub use credential::{CREDENTIAL_HEADERS, Credential, Takes, TokenKind};
pub use handle::Handle;
pub use path::{ApiPath, is_usable_id};
pub use pattern::{CallPattern, METHODS};
pub use reply::{Reply, Team, date_of};
pub use row::{Effect, Role, Row, RowSettings};
pub use site::{Site, Step};
pub use table::{Route, Table};
