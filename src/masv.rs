//! All that the proxy knows of MASV: routes, token kinds and claims, the proxy's own calls and their replies.

mod api;
mod blueprint;
mod call;
mod claims;
mod credential;
mod error_body;
mod file_list;
mod handle;
mod location;
mod named_ids;
mod names;
mod objects;
mod package_list;
mod path;
mod pattern;
mod redaction;
mod reply;
mod request_body;
mod role;
mod row;
mod table;
mod upload_calls;

pub use api::Api;
pub use blueprint::Blueprint;
pub use call::{AnyCall, Call, LINK_PASSWORD, Listing, NewPackage};
pub use claims::{Claims, is_jwt};
pub use credential::{Accepts, CREDENTIAL_HEADERS, Credential, TokenKind};
pub use error_body::ErrorBody;
pub use file_list::{ListReader, Listed};
pub use handle::Handle;
pub use location::{BlueprintLocation, Step, TokenLocation};
pub use named_ids::NamedId;
pub use names::PackageNames;
pub use objects::{
    AddedEntry, LinkInfo, OpenedLink, PackageInfo, PackagePage, PackageState, PartLimits, Portal,
    Resource, TransferInfo, TransferState,
};
pub use package_list::{CreatedAt, PackageList};
pub use path::{ApiPath, is_usable_id, is_version};
pub use pattern::{CallPattern, METHODS};
pub use redaction::{Redact, Redaction};
pub use reply::{Reply, Team, date_of};
pub use request_body::RequestBody;
pub use role::{Role, Roles};
pub use row::{Effect, Owner, Row, RowSettings};
pub use table::{Holder, Route, Table};
pub use upload_calls::UploadCalls;
