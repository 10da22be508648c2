//! What several sources have delivered of one object, each its whole copy or its fragment.

use std::{collections::BTreeSet, time::Duration};

use dbqs_config::{ServerId, accusation::Offence};

use super::intake;
use crate::{
    Context,
    protocol::{
        blob,
        coding::{Assembly, Form, VerifiedCopy},
        object::{ObjectKey, VerifiedHeader, VerifiedObject},
    },
    replica::storage::LocalState,
};

/// The fragments so far, and the highest header.
#[derive(Default)]
pub struct Gathering {
    assembly: Assembly,
    /// With how much of its lease had passed, if it is a pending chunk's.
    highest: Option<(VerifiedHeader, Duration)>,
    /// The sources that have been caught with a false fragment.
    pub forgers: BTreeSet<ServerId>,
}

impl Gathering {
    /// Takes a source's copy. Returns the whole object if that is now known, a chunk under the highest
    /// seal seen, and how much of its lease has passed.
    pub fn add(
        &mut self,
        cx: &mut Context,
        source: ServerId,
        copy: VerifiedCopy,
        age: Duration,
    ) -> Option<(VerifiedObject, Duration)> {
        let joined =
            self.highest.as_ref().and_then(|it| blob::joined(it.0.signed(), copy.header()));
        let header = joined.as_ref().unwrap_or(copy.header());
        // Of equal seals the younger counts, so that a liar cannot make a lease end.
        if self
            .highest
            .as_ref()
            .is_none_or(|(it, its_age)| (it.stamp(), age) < (header.stamp(), *its_age))
        {
            self.highest = Some((header.clone(), age));
        }
        let whole = self.assembly.add(source, copy);
        for forger in self.assembly.forgers.drain(..) {
            cx.accusations.accuse(cx.configuration, forger, Offence::ForgedObject);
            self.forgers.insert(forger);
        }
        let (highest, age) = self.highest.as_ref()?;
        Some((whole?.joined().resealed(highest), *age))
    }

    /// Like `add`, and stores what is new. Says whether the source's copy counts as delivered.
    pub fn take(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        (source, copy): (ServerId, VerifiedCopy),
        age: Duration,
    ) -> bool {
        if copy.form() != Form::Whole
            && intake::keep_seal(cx, local, copy.header(), age) == Some(Form::Whole)
        {
            return true;
        }
        self.add(cx, source, copy, age)
            .is_none_or(|(whole, age)| intake::keep(cx, local, whole, age))
    }

    /// Takes our own fragment, if we have one, since we may be one of the sources that count. Returns
    /// `None` if that cannot be read.
    pub fn take_own(
        &mut self,
        cx: &mut Context,
        local: &mut LocalState,
        key: &ObjectKey,
    ) -> Option<()> {
        let held = local.header_row(cx.disk, key).ok()?;
        if !key.class.is_piece() || held.is_none_or(|it| it.form() == Form::Whole) {
            return Some(());
        }
        let own = local.object(cx.disk, key).ok()??;
        let age = local.objects.lease_age(cx.disk, key, own.signed.header.chunk());
        let copy = VerifiedCopy::new(own.signed.vouched_for(*key), own.value).ok()?;
        self.take(cx, local, (local.me, copy), age).then_some(())
    }

    /// How many more fragments it is likely to need.
    pub fn missing(&self) -> usize {
        self.assembly.missing().unwrap_or(1)
    }
}
