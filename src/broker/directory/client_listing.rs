//! Notes for the packages in a reply that is passing through to a client.

use std::collections::HashMap;
use std::sync::Arc;

use http::Uri;

use super::lists::List;
use super::notes::{Note, Notes, Place};
use crate::masv::{Holder, Listing, PackageList};

/// A longer reply is no page. Its packages get notes with no dates.
const MAX_KEPT_BYTES: usize = 1 << 20;

/// What a client's call says of where the packages in its reply lie.
pub struct ListCall {
    place: Arc<Place>,
    page: usize,
    page_size: usize,
}

impl ListCall {
    /// `holder` is the team or the portal that the path names.
    pub fn of(holder: Option<&Holder>, uri: &Uri) -> Self {
        let listing = match uri.path().trim_end_matches('/').rsplit('/').next() {
            Some("packages") => Some(Listing::Sent),
            Some("inbox") => Some(Listing::Inbox),
            _ => None,
        };
        let place = match (holder.cloned(), listing) {
            (Some(Holder::Team(team)), Some(listing)) => Place::List(List { team, listing }),
            (Some(Holder::Team(team)), None) => Place::Team(team),
            (Some(Holder::Portal(portal)), _) => Place::Portal(portal),
            (None, _) => Place::Anywhere,
        };
        let number = |wanted: &str| {
            let mut query = form_urlencoded::parse(uri.query()?.as_bytes());
            let (_, value) = query.find(|(name, _)| name == wanted)?;
            value.parse().ok().filter(|number| *number > 0)
        };
        Self {
            place: place.into(),
            page: number("page").unwrap_or(1),
            page_size: number("limit").unwrap_or(Listing::PAGE_SIZE),
        }
    }

    /// Returns the position of the first package on the page. A page is either full or the list's last.
    fn first_position(&self, list: &PackageList) -> usize {
        let count = list.records.len();
        let as_asked = (self.page - 1).saturating_mul(self.page_size);
        match list.total {
            // MASV has chosen another size.
            Some(total) if as_asked.saturating_add(count) != total => {
                (self.page - 1).saturating_mul(count)
            }
            _ => as_asked,
        }
    }
}

pub struct ClientListing {
    notes: Arc<Notes>,
    call: ListCall,
    /// The packages that have no note yet.
    ids: Vec<Arc<str>>,
    noted: usize,
    /// The reply so far, or `None` once it is too long to keep.
    body: Option<Vec<u8>>,
}

impl ClientListing {
    pub fn new(notes: Arc<Notes>, call: ListCall) -> Self {
        Self {
            notes,
            call,
            ids: Vec::new(),
            noted: 0,
            body: Some(Vec::new()),
        }
    }

    /// Notes only ids that came with a token at a place in the route table, since strangers write the rest of a reply.
    pub fn add_package(&mut self, id: Arc<str>) {
        self.ids.push(id);
    }

    pub fn end_piece(&mut self, piece: &[u8], is_last: bool) {
        match &mut self.body {
            Some(body) if body.len() + piece.len() <= MAX_KEPT_BYTES => body.extend(piece),
            _ => self.body = None,
        }
        if self.ids.is_empty() || (self.body.is_some() && !is_last) {
            return;
        }
        // The dates take a second pass over the reply, which a page that an app polls needs only once.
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
            let position = first_position.saturating_add(self.noted);
            let created = dates.get(&*id).copied();
            let note = Note::new(&self.call.place, position, list.total, created);
            self.notes.suggest(&id, note);
            self.noted += 1;
        }
    }
}
