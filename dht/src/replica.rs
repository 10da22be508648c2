use dbqs_config::{Configuration, Epoch, ServerId, Time, Tip};
use dbqs_crypto::PublicKey;
use dbqs_store::{Disk, StoreError, Table};

use crate::{
    ledger::Ledger,
    message::{Action, Answer, Refusal, Reply, Request, Target},
    object::{Kind, Object, ObjectKey},
    shelf::{self, Shelf, Stored},
};

const LEDGER_KEY: &[u8] = b"ledger";

/// What a replica works with, lent for one call.
pub struct Context<'a> {
    pub now: Time,
    pub configuration: &'a Configuration,
    pub disk: &'a mut Disk,
}

/// The server's side of reads and writes.
pub struct Replica {
    me: ServerId,
    shelf: Shelf,
    ledger: Ledger,
}

impl Replica {
    pub fn open(
        me: ServerId,
        configuration: &Configuration,
        disk: &Disk,
    ) -> Result<Self, StoreError> {
        let ledger = match disk.load(Table::Meta, LEDGER_KEY)? {
            Some(ledger) => ledger,
            None if configuration.epoch() == Epoch::FIRST => Ledger::first(configuration, me),
            None => return Err(StoreError::Damaged),
        };
        Ok(Self { me, shelf: Shelf::open(disk)?, ledger })
    }

    /// Call it for every epoch after `left`, in order.
    pub fn enter(&mut self, cx: &mut Context, left: &Configuration) {
        if self.ledger.enter(left, cx.configuration, self.me) || left.epoch() == Epoch::FIRST {
            cx.disk.save(Table::Meta, LEDGER_KEY, &self.ledger);
        }
    }

    /// Whether it is ready for every range that it is a member of.
    pub fn is_ready(&self, epoch: Epoch) -> bool {
        self.ledger
            .iter()
            .all(|(_, holding)| holding.left || holding.is_ready(self.me, epoch, None))
    }

    pub fn holds_nothing(&self) -> bool {
        self.ledger.is_empty()
    }

    pub fn stored(&self) -> Stored {
        self.shelf.stored()
    }

    /// Gives the reply, and whether it rests on synced state alone. If it does not, it must wait
    /// for the disk: a reader that sees a full quorum skips its write-back, and a power cut would
    /// then undo what it read.
    pub fn handle_request(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        tip: Tip,
        request: Request,
    ) -> (Reply, bool) {
        let key = match &request.action {
            Action::Read { target, .. } => target.object_key(),
            Action::Write { object, .. } => object.signed.header.object_key(),
        };
        let answer = self.admit(cx, client, tip, &key).and_then(|()| match request.action {
            Action::Read { target, value_up_to } => {
                self.read(cx, client, &target, &key, value_up_to)
            }
            Action::Write { object, report_newer } => self.write(cx, client, object, report_newer),
        });
        let reply = Reply { id: request.id, answer: answer.unwrap_or_else(Answer::Refused) };
        (reply, cx.disk.is_settled(Table::Headers, &shelf::disk_key(&key)))
    }

    fn admit(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        tip: Tip,
        key: &ObjectKey,
    ) -> Result<(), Refusal> {
        if tip != cx.configuration.tip() {
            return Err(Refusal::WrongEpoch);
        }
        if !cx.configuration.is_account(client) {
            return Err(Refusal::Forbidden);
        }
        let holding = self.ledger.at(key.position()).filter(|holding| !holding.left);
        if !holding.is_some_and(|holding| holding.is_ready(self.me, tip.epoch, None)) {
            return Err(Refusal::NotReady);
        }
        Ok(())
    }

    fn read(
        &mut self,
        cx: &Context,
        client: &PublicKey,
        target: &Target,
        key: &ObjectKey,
        value_up_to: u32,
    ) -> Result<Answer, Refusal> {
        if matches!(target, Target::Record(name) if name.account != *client) {
            return Err(Refusal::Forbidden);
        }
        let Some(held) = shelf::header(cx.disk, key).map_err(|it| self.unreadable(key, &it))?
        else {
            return Ok(Answer::Absent);
        };
        let header = &held.signed.header;
        let value = (header.length <= value_up_to).then(|| shelf::value(cx.disk, key, header));
        let value = value.transpose().map_err(|error| self.unreadable(key, &error))?;
        Ok(Answer::Found { signed: held.signed, value })
    }

    fn write(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        object: Object,
        report_newer: bool,
    ) -> Result<Answer, Refusal> {
        let header = &object.signed.header;
        let allowed = match header.kind {
            Kind::Record(_) => header.account == *client,
            // A reader writes back a blob that another account signed.
            Kind::Blob => cx.configuration.roster().accounts.contains_key(&header.account),
        };
        if !allowed {
            return Err(Refusal::Forbidden);
        }
        if cx.disk.is_nearly_full() && !header.is_tombstone() {
            return Err(Refusal::DiskFull);
        }
        if cx.disk.is_backlogged() {
            return Err(Refusal::Busy);
        }
        let object = object.verify(cx.configuration.cluster()).map_err(|_| Refusal::Malformed)?;
        let (key, stamp) = (object.header().key(), object.header().stamp());
        let held = self.shelf.keep_newest(cx.disk, &object);
        let held = held.map_err(|error| self.unreadable(&key, &error))?;
        let newer = held.filter(|held| report_newer && held.stamp > stamp);
        Ok(Answer::Written { newer: newer.map(|held| held.signed) })
    }

    /// Never "absent": that would count towards a quorum that forgets the object.
    fn unreadable(&mut self, key: &ObjectKey, error: &StoreError) -> Refusal {
        tracing::warn!(object = %key.id, %error, "cannot read a stored object");
        Refusal::Unreadable
    }
}
