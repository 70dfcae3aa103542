//! Where each package was last seen. The notes outlive tokens and secrets, and stay in memory.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::lists::List;
use crate::masv::CreatedAt;

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// The reply named no team, as the list of a teamspace does not.
    Anywhere,
    Portal(Arc<str>),
    /// The package is in one of the team's two lists.
    Team(Arc<str>),
    List(List),
}

impl Place {
    pub fn team(&self) -> Option<&Arc<str>> {
        match self {
            Self::Team(team) | Self::List(List { team, .. }) => Some(team),
            Self::Anywhere | Self::Portal(_) => None,
        }
    }

    fn precision(&self) -> u8 {
        match self {
            Self::Anywhere => 0,
            Self::Portal(_) => 1,
            Self::Team(_) => 2,
            Self::List(_) => 3,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Note {
    /// Notes that follow each other share it if they can, since it takes as much memory as the rest of a note.
    pub place: Arc<Place>,
    /// How many packages came before it in its list.
    position: u32,
    list_length: Option<NonZeroU32>,
    pub created: Option<CreatedAt>,
}

impl Note {
    pub fn new(
        place: &Arc<Place>,
        position: usize,
        list_length: Option<usize>,
        created: Option<CreatedAt>,
    ) -> Self {
        let is_in_list = matches!(**place, Place::List(_));
        let narrow = |number: usize| u32::try_from(number).ok().filter(|_| is_in_list);
        Self {
            place: place.clone(),
            position: narrow(position).unwrap_or(0),
            list_length: list_length.and_then(narrow).and_then(NonZeroU32::new),
            created,
        }
    }

    pub fn position(&self) -> usize {
        self.position as usize
    }

    /// Returns the position that it has in a list of this length, if no older package has come or gone.
    pub fn position_in(&self, length: usize) -> Option<usize> {
        let earlier_length = self.list_length?.get() as usize;
        Some((self.position() + length).saturating_sub(earlier_length))
    }

    fn precision(&self) -> (u8, bool) {
        (self.place.precision(), self.created.is_some())
    }
}

pub struct Notes {
    tables: Mutex<Tables>,
    /// A note is only a hint, so a hash of its id will do as its key, in a fraction of the memory.
    hasher: RandomState,
}

/// Each evicts its least recently used note. So no flood of listed packages evicts the note of one that was served.
struct Tables {
    listed: LruCache<u64, Note>,
    served: LruCache<u64, Note>,
    insertions: u64,
    has_evicted: bool,
    last_place: Arc<Place>,
}

impl Tables {
    fn get(&mut self, key: u64) -> Option<&mut Note> {
        self.served.get_mut(&key).or(self.listed.get_mut(&key))
    }

    /// Returns the last note's place if it is equal to `place`, so that both notes share one allocation.
    fn share(&mut self, place: Arc<Place>) -> Arc<Place> {
        if self.last_place != place {
            self.last_place = place;
        }
        self.last_place.clone()
    }
}

impl Notes {
    /// It holds `capacity` notes of packages that were served, and as many of others.
    pub fn new(capacity: usize) -> Self {
        let tables = Tables {
            listed: LruCache::new(capacity),
            served: LruCache::new(capacity),
            insertions: 0,
            has_evicted: false,
            last_place: Arc::new(Place::Anywhere),
        };
        Self {
            tables: tables.into(),
            hasher: RandomState::new(),
        }
    }

    pub fn get(&self, id: &str) -> Option<Note> {
        self.tables.lock().get(self.hasher.hash_one(id)).cloned()
    }

    /// Whether the package was seen in one of the account's teams. A portal may be another account's.
    pub fn names_a_team(&self, id: &str) -> bool {
        self.get(id).is_some_and(|note| note.place.team().is_some())
    }

    pub fn replace(&self, id: &str, note: Note) {
        self.put(id, note, |_, _| true);
    }

    /// Keeps an earlier note that says as much. `note` may come from a filtered list, whose positions are rough.
    pub fn suggest(&self, id: &str, note: Note) {
        self.put(id, note, |old, new| new.precision() > old.precision());
    }

    /// Whether `suggest` would take a note from `place` that has a date.
    pub fn could_improve(&self, id: &str, place: &Place) -> bool {
        let best = (place.precision(), true);
        self.get(id).is_none_or(|note| best > note.precision())
    }

    fn put(&self, id: &str, mut note: Note, should_replace: impl Fn(&Note, &Note) -> bool) {
        let key = self.hasher.hash_one(id);
        let mut tables = self.tables.lock();
        tables.insertions += 1;
        note.place = tables.share(note.place);
        match tables.get(key) {
            Some(old) if should_replace(old, &note) => *old = note,
            Some(_) => {}
            None => {
                tables.has_evicted |= tables.listed.len() == tables.listed.capacity();
                tables.listed.insert(key, note);
            }
        }
    }

    pub fn mark_served(&self, id: &str) {
        let key = self.hasher.hash_one(id);
        let mut tables = self.tables.lock();
        if let Some(note) = tables.listed.remove(&key).or(tables.served.remove(&key)) {
            tables.served.insert(key, note);
        }
    }

    pub fn remove(&self, id: &str) {
        let key = self.hasher.hash_one(id);
        let mut tables = self.tables.lock();
        tables.listed.remove(&key);
        tables.served.remove(&key);
    }

    /// Counts the notes that were ever written.
    pub fn insertions(&self) -> u64 {
        self.tables.lock().insertions
    }

    /// Returns the count of insertions before which a note may have been evicted by now.
    pub fn oldest_kept(&self) -> u64 {
        let tables = self.tables.lock();
        if tables.has_evicted {
            let capacity = tables.listed.capacity() as u64;
            tables.insertions.saturating_sub(capacity)
        } else {
            0
        }
    }
}
