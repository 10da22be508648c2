//! Lists one page, and then reads each name on which the quorum disagreed.

use super::Job;
use crate::{
    client::{Done, Item, OperationError, Page, Task},
    protocol::{
        listing::{self, Listing},
        message::Target,
    },
};

/// One page of a listing, with every disputed name settled by a read.
pub struct ListPage {
    listing: Listing,
    page: Page,
    /// The tasks yet to start, each with the index of the item that it settles.
    tasks: Vec<(usize, Task)>,
}

impl ListPage {
    /// Begins the job for the page that `listing` asks for.
    pub fn new(listing: Listing) -> Self {
        Self { tasks: vec![(0, Task::List(listing.clone()))], listing, page: Page::default() }
    }
}

impl Job for ListPage {
    type Step = usize;
    /// The page, which has no disputed item left.
    type Output = Page;

    fn poll_task(&mut self) -> Option<(usize, Task)> {
        self.tasks.pop()
    }

    fn handle_done(&mut self, place: usize, done: Done) -> Result<(), OperationError> {
        match (done, self.page.items.get_mut(place)) {
            (Done::Listed(page), _) => {
                for (place, item) in page.items.iter().enumerate() {
                    if let Item::Disputed(name) = item {
                        self.tasks.push((
                            place,
                            Task::Read { target: Target::Record(name.clone()), with_value: false },
                        ));
                    }
                }
                self.page = page;
            }
            (Done::Read(Some(found)), Some(item)) => {
                if let Some(path) =
                    found.header.record().filter(|record| !record.tombstone).map(listing::path)
                {
                    *item = self
                        .listing
                        .roll_up(&path)
                        .map_or(Item::Record(found.header), |it| Item::Prefix(it.into()));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(self) -> Page {
        let Page { mut items, mut next } = self.page;
        items.retain(|item| !matches!(item, Item::Disputed(_)));
        items.dedup_by(|a, b| matches!((a, b), (Item::Prefix(a), Item::Prefix(b)) if a == b));
        // The page may have ended within a prefix that a read has since found live.
        if let (Some(Item::Prefix(prefix)), Some(next)) = (items.last(), &mut next) {
            *next = listing::after_all(prefix).max(std::mem::take(next));
        }
        Page { items, next }
    }
}
