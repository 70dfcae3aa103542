//! Writes notes for the packages in a reply that is on its way to a client.
//!
//! A note says where a package was listed, so that the directory can later find the package again
//! with few calls.

use std::collections::HashMap;
use std::sync::Arc;

use http::Uri;

use super::lists::TeamList;
use super::notes::{Note, Notes, PackagePlace};
use crate::masv::{PackageList, PackageListKind, TeamOrPortal};

/// Limits how much of a reply is buffered. The packages' creation dates and the list's length are
/// read from the buffer. A single page always fits. The notes of a longer reply get no date and no
/// length.
const MAX_BUFFERED_BYTES: usize = 1 << 20;

/// Says which list, and which page of that list, a client's call asks for.
pub struct ListCall {
    place: Arc<PackagePlace>,
    page: usize,
    page_size: usize,
}

impl ListCall {
    /// Reads the list and the page from a call's URI. `holder` is the team or portal that the path
    /// names.
    pub fn of(holder: Option<&TeamOrPortal>, uri: &Uri) -> Self {
        let list_kind = match uri.path().trim_end_matches('/').rsplit('/').next() {
            Some("packages") => Some(PackageListKind::Sent),
            Some("inbox") => Some(PackageListKind::Inbox),
            _ => None,
        };
        let place = match (holder.cloned(), list_kind) {
            (Some(TeamOrPortal::Team(team)), Some(list_kind)) => PackagePlace::List(TeamList {
                team,
                listing: list_kind,
            }),
            (Some(TeamOrPortal::Team(team)), None) => PackagePlace::Team(team),
            (Some(TeamOrPortal::Portal(portal)), _) => PackagePlace::Portal(portal),
            // The path names no team or portal, so the note cannot say where the package is.
            (None, _) => PackagePlace::Anywhere,
        };
        Self {
            place: place.into(),
            page: positive_parameter(uri, "page").unwrap_or(1),
            page_size: positive_parameter(uri, "limit").unwrap_or(PackageListKind::PAGE_SIZE),
        }
    }

    /// Returns the position, in the whole list, of the first package on the page.
    ///
    /// MASV may use another page size than the client asked for. Every page but the last is full,
    /// so the number of packages on this page is normally taken as the page size.
    ///
    /// A last page may be short, so there the requested size is used instead. A page counts as the
    /// last if, at the requested size, it ends exactly at the list's end. If the list's length is
    /// unknown, any page may be the last.
    fn first_position(&self, list: &PackageList) -> usize {
        let count = list.records.len();
        let earlier_pages = self.page - 1;
        let position_as_asked = earlier_pages.saturating_mul(self.page_size);
        let end_as_asked = position_as_asked.saturating_add(count);
        let may_be_last_page = list.total.is_none_or(|total| end_as_asked == total);
        if may_be_last_page {
            position_as_asked
        } else {
            earlier_pages.saturating_mul(count)
        }
    }
}

/// Returns the value of a query parameter, if it is a number above zero.
fn positive_parameter(uri: &Uri, wanted: &str) -> Option<usize> {
    let mut query = form_urlencoded::parse(uri.query()?.as_bytes());
    let (_, value) = query.find(|(name, _)| name == wanted)?;
    value.parse().ok().filter(|number| *number > 0)
}

/// Collects the packages of one reply, and writes their notes.
pub struct ClientListing {
    notes: Arc<Notes>,
    call: ListCall,
    /// Lists the reply's packages whose notes have not been written yet.
    ids: Vec<Arc<str>>,
    /// Counts the notes that have been written for this reply.
    notes_written: usize,
    /// Buffers the reply so far. Becomes `None` once the reply is too long to keep.
    body: Option<Vec<u8>>,
}

impl ClientListing {
    pub fn new(notes: Arc<Notes>, call: ListCall) -> Self {
        Self {
            notes,
            call,
            ids: Vec::new(),
            notes_written: 0,
            body: Some(Vec::new()),
        }
    }

    /// Adds a package that should get a note.
    ///
    /// Pass only an id that stood beside a token, in a JSON field where the route table expects a
    /// token. Other parts of a reply can hold text from strangers, so ids from there cannot be
    /// trusted.
    pub fn add_package(&mut self, id: Arc<str>) {
        self.ids.push(id);
    }

    /// Buffers a piece of the reply, and writes the notes once the reply is complete.
    ///
    /// If the reply is too long to buffer, the notes are written after each piece instead.
    pub fn end_piece(&mut self, piece: &[u8], is_last: bool) {
        match &mut self.body {
            Some(body) if body.len() + piece.len() <= MAX_BUFFERED_BYTES => body.extend(piece),
            _ => self.body = None,
        }
        let is_still_buffering = self.body.is_some() && !is_last;
        if !self.ids.is_empty() && !is_still_buffering {
            self.write_notes();
        }
    }

    /// Writes a note for each package that was added since the last call of this method.
    fn write_notes(&mut self) {
        // The reply has only been scanned for tokens so far, and reading the dates means parsing it
        // as JSON. So the reply is parsed only if a package could get a more precise note than it
        // has. A note is more precise if it has a date or a more exact place. An app that polls the
        // same page therefore causes no parsing. An empty list stands in for a reply that is not
        // parsed or was too long to buffer.
        let could_improve = |id: &Arc<str>| self.notes.could_improve(id, &self.call.place);
        let list = match &self.body {
            Some(body) if self.ids.iter().any(could_improve) => PackageList::from_bytes(body),
            _ => PackageList::default(),
        };
        let dates: HashMap<_, _> = list
            .records
            .iter()
            .filter_map(|record| Some((record.id.as_deref()?, record.created?)))
            .collect();
        let first_position = self.call.first_position(&list);
        for id in self.ids.drain(..) {
            let position = first_position.saturating_add(self.notes_written);
            let created = dates.get(&*id).copied();
            let note = Note::new(&self.call.place, position, list.total, created);
            // `suggest` keeps an earlier note that is at least as precise.
            self.notes.suggest(&id, note);
            self.notes_written += 1;
        }
    }
}
