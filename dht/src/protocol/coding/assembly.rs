//! Puts a piece together from what several servers have sent, of which some may be false.
//!
//! Invariants:
//! - What it returns matches its header.
//! - It names only a server whose fragment is neither the committed one nor a cut of the whole. A
//!   correct server may hold either, and they differ if the writer encoded inconsistently.

use bytes::Bytes;
use dbqs_config::ServerId;

use super::{Fragment, VerifiedCopy};
use crate::protocol::object::{VerifiedHeader, VerifiedObject};

/// The fragments of one piece that have arrived, at most one from each server.
#[derive(Default)]
pub struct Assembly {
    parts: Vec<Part>,
    /// The servers that have sent a false fragment, for the caller to take. That shows only once the
    /// whole is known.
    pub forgers: Vec<ServerId>,
}

struct Part {
    from: ServerId,
    header: VerifiedHeader,
    fragment: Fragment,
}

impl Part {
    fn is_usable(&self) -> bool {
        self.fragment.is_committed != Some(false)
    }

    fn goes_with(&self, other: &Self) -> bool {
        let (own, its) = (self.fragment.label, other.fragment.label);
        (own.layout, self.header.length) == (its.layout, other.header.length)
            && own.index != its.index
    }
}

/// A whole piece that matches its header.
pub struct Assembled(Contents);

enum Contents {
    Joined(VerifiedObject),
    /// All of its data fragments, in order. Joining them costs a copy, which a reader can do without.
    Fragments(VerifiedHeader, Vec<Fragment>),
}

impl Assembled {
    /// The piece, with its value in one buffer.
    pub fn joined(self) -> VerifiedObject {
        match self.0 {
            Contents::Joined(whole) => whole,
            Contents::Fragments(header, fragments) => {
                let shards = fragments.iter().map(|it| it.parts().0);
                let parts = Vec::from_iter(shards.chain(fragments.first().map(|it| it.parts().1)));
                VerifiedObject::new(header, parts.concat().into())
            }
        }
    }

    /// Its body, in consecutive parts.
    pub fn into_body(self) -> Vec<Bytes> {
        match self.0 {
            Contents::Joined(whole) => vec![whole.header().body(whole.value().clone())],
            Contents::Fragments(_, fragments) => {
                fragments.iter().map(|it| it.value().slice_ref(it.parts().0)).collect()
            }
        }
    }
}

impl From<VerifiedObject> for Assembled {
    fn from(whole: VerifiedObject) -> Self {
        Self(Contents::Joined(whole))
    }
}

/// The piece that exactly these parts decode to, if that matches the first one's header.
fn decode(parts: &[&Part]) -> Option<Assembled> {
    let Part { header, fragment, .. } = parts.first()?;
    let is_proven =
        |it: &&Part| it.fragment.label.is_data() && it.fragment.is_committed == Some(true);
    if parts.iter().all(is_proven) {
        let mut fragments = Vec::from_iter(parts.iter().map(|it| it.fragment.clone()));
        fragments.sort_by_key(|it| it.label.index);
        return Some(Assembled(Contents::Fragments(header.clone(), fragments)));
    }
    let (length, (_, commitment)) = (header.length as usize, fragment.parts());
    let shards: Vec<_> =
        parts.iter().map(|it| (it.fragment.label.index, it.fragment.parts().0)).collect();
    let mut value = Vec::with_capacity(length);
    fragment.label.layout.restore(length - commitment.len(), shards, &mut value)?;
    value.extend_from_slice(commitment);
    header.clone().with_value(value.into()).ok().map(Assembled::from)
}

/// Tries each way to complete `chosen` from `rest`. On success `chosen` has the parts that decoded.
fn search<'a>(chosen: &mut Vec<&'a Part>, mut rest: &[&'a Part]) -> Option<Assembled> {
    if chosen.len() == usize::from(chosen.first()?.fragment.label.layout.data) {
        return decode(chosen);
    }
    while let Some(next) = rest.split_off_first() {
        if chosen.iter().all(|it| it.goes_with(next)) {
            chosen.push(next);
            if let Some(whole) = search(chosen, rest) {
                return Some(whole);
            }
            chosen.pop();
        }
    }
    None
}

impl Assembly {
    /// Takes a server's copy, and returns the whole once that is known. It then starts anew.
    pub fn add(&mut self, from: ServerId, copy: VerifiedCopy) -> Option<Assembled> {
        let (header, fragment) = match copy {
            VerifiedCopy::Whole(whole) => return Some(self.finish(whole.into(), &[])),
            VerifiedCopy::Fragment(header, fragment) => (header, fragment),
        };
        let new = Part { from, header, fragment };
        // A blob's id may fit a false header too, under which a true fragment has decoded to nothing.
        let is_news = new.is_usable()
            && !self.parts.iter().any(|it| {
                it.is_usable()
                    && (it.header.length, it.header.content)
                        == (new.header.length, new.header.content)
                    && it.fragment == new.fragment
            });
        self.parts.retain(|it| it.from != from);
        // The sets without the new part have been tried.
        let (others, mut chosen): (Vec<_>, _) =
            (self.parts.iter().filter(|it| it.is_usable()).collect(), vec![&new]);
        let whole = is_news.then(|| search(&mut chosen, &others)).flatten();
        let used: Vec<_> = chosen.iter().map(|it| it.from).collect();
        self.parts.push(new);
        whole.map(|whole| self.finish(whole, &used))
    }

    fn finish(&mut self, whole: Assembled, used: &[ServerId]) -> Assembled {
        self.parts.retain(|it| !used.contains(&it.from) && it.fragment.is_committed != Some(true));
        if self.parts.is_empty() {
            return whole;
        }
        let whole = whole.joined();
        let is_false = |Part { fragment, .. }: &Part| {
            let cut = Fragment::cut(whole.header(), whole.value(), fragment.label);
            cut.as_ref() != Some(fragment.value())
        };
        self.forgers.extend(self.parts.drain(..).filter(is_false).map(|it| it.from));
        whole.into()
    }

    /// How many more fragments it is likely to need, if it has any that it can use.
    pub fn missing(&self) -> Option<usize> {
        let usable = || self.parts.iter().filter(|it| it.is_usable());
        let missing_beside = |part: &Part| {
            let others = usable().filter(|it| it.goes_with(part));
            let indexes = others.fold(0u16, |all, it| all | 1 << it.fragment.label.index);
            usize::from(part.fragment.label.layout.data - 1)
                .saturating_sub(indexes.count_ones() as usize)
        };
        usable().map(missing_beside).min().map(|missing| missing.max(1))
    }
}
