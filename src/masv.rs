//! All that the proxy knows of MASV: routes, token kinds and claims, and the broker's own calls.

mod api;
mod call;
mod claims;
mod credential;
mod error_body;
mod file_list;
mod handle;
mod location;
mod named_ids;
mod names;
mod package_list;
mod path;
mod pattern;
mod redaction;
mod reply;
mod role;
mod row;
mod table;

pub use api::Api;
pub use call::{Call, LINK_PASSWORD, Listing};
pub use claims::{Claims, is_jwt};
pub use credential::{Accepts, CREDENTIAL_HEADERS, Credential, TokenKind};
pub use error_body::ErrorBody;
pub use file_list::{ListReader, Listed};
pub use handle::Handle;
pub use location::{BlueprintLocation, Step, TokenLocation};
pub use named_ids::NamedId;
pub use names::PackageNames;
pub use package_list::{CreatedAt, PackageList};
pub use path::{ApiPath, is_usable_id, is_version};
pub use pattern::{CallPattern, METHODS};
pub use redaction::{Redact, Redaction};
pub use reply::{Portal, Reply, Team, date_of};
pub use role::{Role, Roles};
pub use row::{Effect, Owner, Row, RowSettings};
pub use table::{Holder, Route, Table};
