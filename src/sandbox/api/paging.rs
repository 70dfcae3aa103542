//! Provides the paging, sorting and filtering that all lists share.

use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::error::{Result, ensure};
use crate::sandbox::model::{Fields, text};

/// Limits the records that a client may request on one page.
pub const MAX_LIMIT: usize = 100;

/// Holds the query parameters that select a page and its order.
#[derive(Deserialize)]
#[serde(default)]
pub struct Paging {
    page: usize,
    limit: usize,
    /// Names the field to sort by. A leading `-` reverses the order.
    sort: String,
}

impl Default for Paging {
    fn default() -> Self {
        Self {
            page: 1,
            limit: 50,
            sort: "-created_at".into(),
        }
    }
}

impl Paging {
    /// Sorts `rows` as the query asks. The rows must be passed in oldest first, and `field` returns
    /// a row's value for a sort key.
    pub fn sort<T>(&self, rows: &mut [T], field: impl Fn(&T, &str) -> Option<String>) {
        let key = self.sort.trim_start_matches('-');
        if key != "created_at" {
            rows.sort_by_cached_key(|row| field(row, key));
        }
        if self.sort.starts_with('-') {
            rows.reverse();
        }
    }

    /// Builds the reply for the requested page. `view` is called only for the rows on that page.
    pub fn reply<T>(
        &self,
        rows: Vec<T>,
        max_limit: usize,
        view: impl FnMut(T) -> Result<Value>,
    ) -> Result<Value> {
        ensure(self.page >= 1, StatusCode::BAD_REQUEST, "page starts at 1")?;
        let is_allowed = (1..=max_limit).contains(&self.limit);
        ensure(
            is_allowed,
            StatusCode::BAD_REQUEST,
            &format!("limit must be from 1 to {max_limit}"),
        )?;
        let total = rows.len();
        let on_page = rows
            .into_iter()
            .skip((self.page - 1).saturating_mul(self.limit))
            .take(self.limit);
        let records = on_page.map(view).collect::<Result<Value>>()?;
        Ok(json!({"metadata": {"total": total}, "records": records}))
    }
}

/// Returns whether the comma-separated `filter` is absent or includes `value`.
pub fn is_listed(filter: &Option<String>, value: &str) -> bool {
    filter
        .as_ref()
        .is_none_or(|list| list.split(',').any(|item| item == value))
}

/// Returns whether `filter` is absent or is a substring of the field `key`.
pub fn is_substring(filter: &Option<String>, fields: &Fields, key: &str) -> bool {
    filter
        .as_ref()
        .is_none_or(|part| text(fields, key).unwrap_or_default().contains(part))
}
