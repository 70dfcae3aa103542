//! Holds everything that the proxy knows about MASV's API: the routes, the kinds of token, the
//! proxy's own calls, and the shapes of MASV's replies.
//!
//! The [`Table`] of routes says which credential each path takes, who may call the path, and where
//! the reply has tokens. A [`Call`] describes a request that the proxy makes itself, and [`Api`]
//! sends that request.
//!
//! A [`Handle`] is the harmless name that replaces a token in a reply to a client. A [`Blueprint`]
//! is a pre-signed request to storage.
//!
//! The submodules call a client *confined* if it has a *scope*, which is the set of teams and
//! portals that it may reach.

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
pub use call::{AnyCall, Call, EntryKind, LINK_PASSWORD, NewEntry, NewPackage, PackageListKind};
pub use claims::{Claims, is_jwt};
pub use credential::{Accepts, CREDENTIAL_HEADERS, Credential, TokenKind};
pub use error_body::ErrorBody;
pub use file_list::{ListReader, ListedFile};
pub use handle::Handle;
pub use location::{BlueprintLocation, JsonStep, TokenLocation};
pub use named_ids::NamedId;
pub use names::PackageNames;
pub use objects::{
    AddedEntry, LinkInfo, OpenedLink, PackageInfo, PackagePage, PackageState, PartLimits, Portal,
    PortalRules, Resource, TransferInfo, TransferState,
};
pub use package_list::{CreatedAt, PackageList};
pub use path::{ApiPath, is_usable_id, is_version};
pub use pattern::{CallPattern, METHODS};
pub use redaction::{Redact, Redaction};
pub use reply::{Reply, Team, date_of};
pub use request_body::RequestBody;
pub use role::{Role, Roles};
pub use row::{Effect, ResourceKind, Row, RowSettings};
pub use table::{Route, Table, TeamOrPortal};
pub use upload_calls::UploadCalls;
