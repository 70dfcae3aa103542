//! Rows that are found by id and listed in the order they were added, and new ids for them.

use std::collections::{BTreeMap, HashMap};
use std::time::{SystemTime, UNIX_EPOCH};

use super::error::{ApiError, Result};

pub struct Table<T> {
    positions: HashMap<String, u64>,
    rows: BTreeMap<u64, T>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            positions: HashMap::new(),
            rows: BTreeMap::new(),
        }
    }
}

impl<T> Table<T> {
    /// Replaces any row that has this id.
    pub fn insert(&mut self, id: &str, row: T) -> &mut T {
        let _ = self.remove(id);
        let position = self.rows.last_key_value().map_or(0, |(last, _)| last + 1);
        self.positions.insert(id.to_owned(), position);
        self.rows.entry(position).or_insert(row)
    }

    pub fn get(&self, id: &str) -> Result<&T> {
        let row = self.positions.get(id).and_then(|at| self.rows.get(at));
        row.ok_or_else(|| ApiError::not_found(id))
    }

    pub fn get_mut(&mut self, id: &str) -> Result<&mut T> {
        let row = self.positions.get(id).and_then(|at| self.rows.get_mut(at));
        row.ok_or_else(|| ApiError::not_found(id))
    }

    pub fn remove(&mut self, id: &str) -> Result<T> {
        let row = self
            .positions
            .remove(id)
            .and_then(|at| self.rows.remove(&at));
        row.ok_or_else(|| ApiError::not_found(id))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.rows.values_mut()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> + ExactSizeIterator {
        self.rows.values()
    }
}

pub fn unix_millis() -> u64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    since_epoch.unwrap_or_default().as_millis() as u64
}

/// A ULID: 48 bits of time and 80 random bits, in Crockford's base 32.
pub fn new_id() -> String {
    const DIGITS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
    let bits = u128::from(unix_millis()) << 80 | rand::random::<u128>() >> 48;
    let digit = |place: u32| char::from(DIGITS[(bits >> (5 * place)) as usize & 31]);
    (0..26).rev().map(digit).collect()
}

pub fn new_secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}
