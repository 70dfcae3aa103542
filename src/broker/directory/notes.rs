//! Keeps a *note* for each package, which says where the package was last seen. A note lets a
//! search find the package again with few calls to MASV.
//!
//! The notes are kept only in memory. A note stays when the package's token expires, and when the
//! account's API key or password changes.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::lists::TeamList;
use crate::masv::CreatedAt;

/// Says where a package was seen. The variants go from the vaguest to the most precise.
#[derive(Clone, Debug, PartialEq)]
pub enum PackagePlace {
    /// The call that showed the package named no team or portal, as when it lists the packages of a
    /// teamspace.
    Anywhere,
    /// The package belongs to this portal.
    Portal(Arc<str>),
    /// The package is in one of this team's two lists: its sent packages or its inbox.
    Team(Arc<str>),
    /// The package is in this list.
    List(TeamList),
}

impl PackagePlace {
    /// Returns the id of the team, or `None` if the place names no team.
    pub fn team(&self) -> Option<&Arc<str>> {
        match self {
            Self::Team(team) | Self::List(TeamList { team, .. }) => Some(team),
            Self::Anywhere | Self::Portal(_) => None,
        }
    }

    /// Ranks the place. A higher number narrows a search down more.
    fn precision(&self) -> u8 {
        match self {
            Self::Anywhere => 0,
            Self::Portal(_) => 1,
            Self::Team(_) => 2,
            Self::List(_) => 3,
        }
    }
}

/// Says where one package was last seen, and when the package was created.
#[derive(Clone, Debug, PartialEq)]
pub struct Note {
    /// Says where the package was seen. Notes that are written in a row with equal places share one
    /// `Arc`, because a place takes as much memory as all the rest of a note.
    pub place: Arc<PackagePlace>,
    /// Counts the packages that came before this package in its list. Is 0 if the list is unknown.
    position: u32,
    /// Holds the length that the list had when the package was seen, if that is known.
    list_length: Option<NonZeroU32>,
    pub created: Option<CreatedAt>,
}

/// Ranks how much a note says. The place counts first, and the date breaks a tie.
#[derive(PartialEq, PartialOrd)]
struct Precision {
    of_place: u8,
    has_date: bool,
}

impl Note {
    /// Builds a note. The position and the length are kept only if the place is a list. To keep
    /// notes small, a number that does not fit into 32 bits is treated as unknown.
    pub fn new(
        place: &Arc<PackagePlace>,
        position: usize,
        list_length: Option<usize>,
        created: Option<CreatedAt>,
    ) -> Self {
        let mut note = Self {
            place: place.clone(),
            position: 0,
            list_length: None,
            created,
        };
        if let PackagePlace::List(_) = **place {
            note.position = u32::try_from(position).unwrap_or(0);
            let list_length = list_length.and_then(|length| u32::try_from(length).ok());
            note.list_length = list_length.and_then(NonZeroU32::new);
        }
        note
    }

    pub fn position(&self) -> usize {
        self.position as usize
    }

    /// Estimates the package's position now that its list has `length` packages, assuming that only
    /// newer packages have come or gone. Returns `None` if the earlier length is unknown.
    pub fn estimate_position(&self, length: usize) -> Option<usize> {
        let earlier_length = self.list_length?.get() as usize;
        Some((self.position() + length).saturating_sub(earlier_length))
    }

    fn precision(&self) -> Precision {
        Precision {
            of_place: self.place.precision(),
            has_date: self.created.is_some(),
        }
    }
}

/// Holds a bounded number of notes, by package id.
pub struct Notes {
    tables: Mutex<Tables>,
    /// Hashes a package's id to the `u64` under which its note is kept, which takes far less memory
    /// than the id. A collision does no harm, because a note is only a hint.
    hasher: RandomState,
}

/// Keeps the notes in two LRU caches, so that a flood of listed packages cannot evict the notes of
/// packages that clients really use.
struct Tables {
    /// Holds the notes of packages that have only been seen in a reply.
    listed: LruCache<u64, Note>,
    /// Holds the notes of *served* packages, whose token a search has found or a call has used.
    served: LruCache<u64, Note>,
    /// Counts the calls of `Notes::put`, including those that keep the earlier note. The count
    /// serves as a logical clock for [`Notes::oldest_kept`].
    write_count: u64,
    /// Is true once `listed` has evicted a note.
    has_evicted: bool,
    /// Holds the place of the note that was written last.
    last_place: Arc<PackagePlace>,
}

impl Tables {
    /// Returns a note from either cache, and marks it as recently used.
    fn get(&mut self, key: u64) -> Option<&mut Note> {
        self.served.get_mut(&key).or(self.listed.get_mut(&key))
    }

    /// Returns a place that equals `place`, and reuses the last note's allocation if possible.
    fn intern(&mut self, place: Arc<PackagePlace>) -> Arc<PackagePlace> {
        if self.last_place != place {
            self.last_place = place;
        }
        self.last_place.clone()
    }
}

impl Notes {
    /// Makes room for `capacity` notes of served packages, and as many notes of other packages.
    pub fn new(capacity: usize) -> Self {
        let tables = Tables {
            listed: LruCache::new(capacity),
            served: LruCache::new(capacity),
            write_count: 0,
            has_evicted: false,
            last_place: Arc::new(PackagePlace::Anywhere),
        };
        Self {
            tables: tables.into(),
            hasher: RandomState::new(),
        }
    }

    pub fn get(&self, id: &str) -> Option<Note> {
        self.tables.lock().get(self.hasher.hash_one(id)).cloned()
    }

    /// Returns whether the package was seen in one of the account's teams. A portal does not count,
    /// because a client can also send a package to another account's portal.
    pub fn names_a_team(&self, id: &str) -> bool {
        self.get(id).is_some_and(|note| note.place.team().is_some())
    }

    /// Writes a note in place of any earlier note for the package.
    pub fn replace(&self, id: &str, note: Note) {
        self.put(id, note, |_old, _new| true);
    }

    /// Writes a note, unless the package has an earlier note that is at least as precise.
    ///
    /// Use this method if the position is only rough, as in a list that a client may have filtered.
    /// Use [`Self::replace`] if the broker has itself read the position in a team's list.
    pub fn suggest(&self, id: &str, note: Note) {
        self.put(id, note, |old, new| new.precision() > old.precision());
    }

    /// Returns whether `suggest` would accept a note that has this place and a date.
    pub fn could_improve(&self, id: &str, place: &PackagePlace) -> bool {
        let best = Precision {
            of_place: place.precision(),
            has_date: true,
        };
        self.get(id).is_none_or(|note| best > note.precision())
    }

    /// Stores a note. If the package has a note already, `should_replace(old, new)` decides which
    /// note is kept.
    fn put(&self, id: &str, mut note: Note, should_replace: impl Fn(&Note, &Note) -> bool) {
        let key = self.hasher.hash_one(id);
        let mut tables = self.tables.lock();
        tables.write_count += 1;
        note.place = tables.intern(note.place);
        match tables.get(key) {
            Some(old) if should_replace(old, &note) => *old = note,
            Some(_) => {}
            None => {
                if tables.listed.len() == tables.listed.capacity() {
                    tables.has_evicted = true;
                }
                tables.listed.insert(key, note);
            }
        }
    }

    /// Moves the package's note to the cache of served packages, where listings cannot evict it.
    pub fn mark_served(&self, id: &str) {
        let key = self.hasher.hash_one(id);
        let mut tables = self.tables.lock();
        // A note that is in `served` already is inserted again, which marks it as recently used.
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

    /// Returns how many times a note has been written or suggested so far.
    pub fn write_count(&self) -> u64 {
        self.tables.lock().write_count
    }

    /// Returns a past value of [`Self::write_count`]. Only notes that were written up to that count
    /// may have been evicted.
    pub fn oldest_kept(&self) -> u64 {
        let tables = self.tables.lock();
        if tables.has_evicted {
            // An LRU cache still holds at least its latest `capacity` writes.
            let capacity = tables.listed.capacity() as u64;
            tables.write_count.saturating_sub(capacity)
        } else {
            0
        }
    }
}
