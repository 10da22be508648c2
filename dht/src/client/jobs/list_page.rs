//! Lists one page, and then reads each path on which the quorum disagreed, and resolves each pointer.

use std::collections::BTreeMap;

use super::{Job, Sequence, resolve};
use crate::{
    client::{Done, Found, Item, OperationError, Page, Task},
    protocol::{
        listing::{self, Listing},
        object::VerifiedHeader,
    },
};

/// One page of a listing, with every disputed path settled by a read.
pub struct ListPage {
    listing: Listing,
    page: Page,
    /// The tasks yet to start.
    tasks: Vec<(Step, Task)>,
    /// The searches for what pointers stand for, by the index of their item.
    resolving: BTreeMap<usize, Sequence<Option<Found>>>,
}

/// The index of the item that a task settles, and the step of its search if that is a pointer.
type Step = (usize, Option<u64>);

impl ListPage {
    /// Begins the job for the page that `listing` asks for.
    pub fn new(listing: Listing) -> Self {
        let tasks = vec![((0, None), Task::List(listing.clone()))];
        Self { tasks, listing, page: Page::default(), resolving: BTreeMap::new() }
    }

    fn settle(&mut self, place: usize, header: VerifiedHeader) {
        let path = header.path().filter(|_| !header.is_erasure());
        if let Some((path, item)) = path.zip(self.page.items.get_mut(place)) {
            *item = self
                .listing
                .roll_up(&path)
                .map_or(Item::Record(header), |it| Item::Prefix(it.into()));
        }
    }

    fn go_on_resolving(&mut self, place: usize, mut search: Sequence<Option<Found>>) {
        while let Some((step, task)) = search.poll_task() {
            self.tasks.push(((place, Some(step)), task));
        }
        if !search.is_over() {
            self.resolving.insert(place, search);
        } else if let Some(found) = search.finish() {
            self.settle(place, found.header);
        }
    }
}

impl Job for ListPage {
    type Step = Step;
    /// The page, which has no disputed item left.
    type Output = Page;

    fn poll_task(&mut self) -> Option<(Step, Task)> {
        self.tasks.pop()
    }

    fn handle_done(&mut self, (place, step): Step, done: Done) -> Result<(), OperationError> {
        match (step.zip(self.resolving.remove(&place)), done) {
            (Some((step, mut search)), done) => {
                search.handle_done(step, done)?;
                self.go_on_resolving(place, search);
            }
            (None, Done::Listed(page)) => {
                for (place, item) in page.items.iter().enumerate() {
                    if let Item::Disputed(target) = item {
                        self.tasks.push((
                            (place, None),
                            Task::Read { target: target.clone(), with_value: false },
                        ));
                    }
                }
                self.page = page;
            }
            (None, Done::Read(Some(found))) if found.header.is_pointer() => {
                self.go_on_resolving(place, resolve(&found.header, false));
            }
            (None, Done::Read(Some(found))) => self.settle(place, found.header),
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
