//! What all requests share.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::connection::Connections;
use super::database::Database;
use super::faults::Faults;
use super::journal::Journal;

#[derive(Clone)]
pub struct AppState {
    database: Arc<Mutex<Database>>,
    pub journal: Arc<Journal>,
    pub faults: Arc<Faults>,
    pub connections: Arc<Connections>,
}

impl AppState {
    pub fn new(database: Database) -> Self {
        Self {
            database: Arc::new(Mutex::new(database)),
            journal: Arc::default(),
            faults: Arc::default(),
            connections: Arc::default(),
        }
    }

    /// One lock guards all data, so that each handler takes effect at one instant.
    pub fn db(&self) -> MutexGuard<'_, Database> {
        self.database.lock()
    }
}
