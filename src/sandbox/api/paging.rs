//! Provides the paging, sorting and filtering that all lists share.

use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::error::{Result, ensure};
use crate::sandbox::model::{Fields, text};

/// Limits the records that a client may request on one page. A list may pass a lower limit to
/// [`Paging::reply`].
pub const MAX_LIMIT: usize = 100;

/// Holds the query parameters that select a page and its order.
#[derive(Deserialize)]
#[serde(default)]
pub struct Paging {
    /// Selects the page, counting from 1.
    page: usize,
    /// Sets how many records a page holds.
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
    /// Sorts `rows` as the query asks. The caller must pass the rows oldest first. The function
    /// `field_value` returns the value of a row's field, given the field's name.
    pub fn sort<T>(&self, rows: &mut [T], field_value: impl Fn(&T, &str) -> Option<String>) {
        let field_name = self.sort.trim_start_matches('-');
        // Rows that come oldest first are sorted by `created_at` already.
        if field_name != "created_at" {
            rows.sort_by_cached_key(|row| field_value(row, field_name));
        }
        if self.sort.starts_with('-') {
            rows.reverse();
        }
    }

    /// Builds the reply for the requested page. The function `render` turns a row into JSON, and is
    /// called only for the rows on that page. Fails with 400 if the page is 0, or if the limit is 0
    /// or above `max_limit`.
    pub fn reply<T>(
        &self,
        rows: Vec<T>,
        max_limit: usize,
        render: impl FnMut(T) -> Result<Value>,
    ) -> Result<Value> {
        ensure(self.page >= 1, StatusCode::BAD_REQUEST, "page starts at 1")?;
        let is_limit_allowed = (1..=max_limit).contains(&self.limit);
        ensure(
            is_limit_allowed,
            StatusCode::BAD_REQUEST,
            &format!("limit must be from 1 to {max_limit}"),
        )?;
        let total = rows.len();
        let on_page = rows
            .into_iter()
            .skip((self.page - 1).saturating_mul(self.limit))
            .take(self.limit);
        let records = on_page.map(render).collect::<Result<Value>>()?;
        Ok(json!({"metadata": {"total": total}, "records": records}))
    }
}

/// Returns whether `value` is an item of the comma-separated `filter`. Every value passes an absent
/// filter.
pub fn passes_list_filter(filter: &Option<String>, value: &str) -> bool {
    filter
        .as_ref()
        .is_none_or(|list| list.split(',').any(|item| item == value))
}

/// Returns whether the field named `key` contains the text of `filter`. Every field passes an
/// absent filter.
pub fn passes_substring_filter(filter: &Option<String>, fields: &Fields, key: &str) -> bool {
    filter
        .as_ref()
        .is_none_or(|part| text(fields, key).unwrap_or_default().contains(part))
}
