//! Stores rows by id, and generates new ids and secrets.

use std::collections::{BTreeMap, HashMap};
use std::time::{SystemTime, UNIX_EPOCH};

use super::error::{ApiError, Result};

/// Finds rows by id, and lists them in the order in which they were added. Asking for an unknown id
/// fails with 404.
pub struct Table<T> {
    /// Maps the id of each row to the row's key in `rows`.
    positions: HashMap<String, u64>,
    /// Holds the rows by position. A new row gets a higher position than all other rows.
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
    /// Adds a row at the end, and removes any earlier row with the same id.
    pub fn insert(&mut self, id: &str, row: T) -> &mut T {
        // The error is ignored, because it only means that no row has this id yet.
        let _ = self.remove(id);
        let position = self.rows.last_key_value().map_or(0, |(last, _)| last + 1);
        self.positions.insert(id.to_owned(), position);
        // `or_insert` is used because it returns the new row. The position is always vacant.
        self.rows.entry(position).or_insert(row)
    }

    pub fn get(&self, id: &str) -> Result<&T> {
        let position = self.positions.get(id);
        let row = position.and_then(|position| self.rows.get(position));
        row.ok_or_else(|| ApiError::not_found(id))
    }

    pub fn get_mut(&mut self, id: &str) -> Result<&mut T> {
        let position = self.positions.get(id);
        let row = position.and_then(|position| self.rows.get_mut(position));
        row.ok_or_else(|| ApiError::not_found(id))
    }

    pub fn remove(&mut self, id: &str) -> Result<T> {
        let position = self.positions.remove(id);
        let row = position.and_then(|position| self.rows.remove(&position));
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

/// Returns a new id in the ULID format: 48 bits of time and 80 random bits, written in Crockford's
/// base 32.
pub fn new_id() -> String {
    const DIGITS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
    let time = u128::from(unix_millis());
    let random = rand::random::<u128>() >> (128 - 80);
    let bits = (time << 80) | random;
    // The 128 bits make 26 digits of 5 bits each. Place 0 is the least significant digit.
    let digit = |place: u32| char::from(DIGITS[(bits >> (5 * place)) as usize & 0b1_1111]);
    (0..26).rev().map(digit).collect()
}

pub fn new_secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}
