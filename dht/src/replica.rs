use dbqs_config::{Configuration, Epoch, Peer, ServerId, Tip};
use dbqs_crypto::PublicKey;
use dbqs_store::{Disk, Space, StoreError, Table};

use crate::{
    Context, binding,
    holdings::{Holdings, Unreadable},
    message::{Action, Answer, Intent, Refusal, Reply, Request, Target},
    object::{Kind, Object, ObjectKey},
    shelf::{self, Stored},
    sync::{self, Progress, Syncer},
};

/// The server's side of reads and writes, and the way in to sync.
///
/// Call `enter` for every epoch in order, and `handle_tick` often.
pub struct Replica {
    holdings: Holdings,
    syncer: Syncer,
}

impl From<Unreadable> for Refusal {
    fn from(_: Unreadable) -> Self {
        Self::Unreadable
    }
}

impl Replica {
    pub fn open(
        me: ServerId,
        configuration: &Configuration,
        disk: &Disk,
    ) -> Result<Self, StoreError> {
        Ok(Self { holdings: Holdings::open(me, configuration, disk)?, syncer: Syncer::default() })
    }

    pub fn stored(&self) -> Stored {
        self.holdings.shelf.stored()
    }

    pub fn progress(&self, configuration: &Configuration) -> Progress {
        self.syncer.progress(configuration, &self.holdings)
    }

    /// Whether it is ready for every range that it is a member of.
    pub fn is_ready(&self, epoch: Epoch) -> bool {
        let Holdings { me, ledger, .. } = &self.holdings;
        ledger.iter().all(|(_, holding)| holding.left || holding.is_ready(*me, epoch, None))
    }

    pub fn holds_nothing(&self) -> bool {
        self.holdings.ledger.is_empty()
    }

    pub fn set_sync_rate(&mut self, bytes_per_second: u64) {
        self.syncer.set_rate(bytes_per_second);
    }

    pub fn enter(&mut self, cx: &mut Context, left: &Configuration) {
        let Holdings { me, ledger, .. } = &mut self.holdings;
        if ledger.enter(left, cx.configuration, *me) || left.epoch() == Epoch::FIRST {
            self.holdings.save_ledger(cx.disk);
        }
        self.syncer.enter();
    }

    pub fn handle_tick(&mut self, cx: &mut Context) {
        self.syncer.handle_tick(cx, &mut self.holdings);
    }

    pub fn handle_sync(
        &mut self,
        cx: &mut Context,
        from: Peer,
        tip: Tip,
        message: sync::message::Message,
    ) {
        self.syncer.handle_message(cx, &mut self.holdings, from, tip, message);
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
            Action::Write { object, intent } => self.write(cx, client, object, intent),
        });
        let mut reply =
            Reply { id: request.id, answer: answer.unwrap_or_else(Answer::Refused), binding: None };
        if let Some(signer) = cx.signer {
            binding::bind(cx.configuration, signer, !request.has_epoch_key, &mut reply);
        }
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
        if !self.holdings.is_member(key) {
            return Err(Refusal::NotReady);
        }
        if !self.holdings.is_ready(key, tip.epoch) {
            self.syncer.hurry(cx, &mut self.holdings, *key, tip.epoch);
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
        let Some(held) = self.holdings.header(cx.disk, key)? else { return Ok(Answer::Absent) };
        let header = &held.signed.header;
        let value = (header.length <= value_up_to).then(|| shelf::value(cx.disk, key, header));
        Ok(Answer::Found {
            value: self.holdings.checked(key, value.transpose())?,
            signed: held.signed,
        })
    }

    fn write(
        &mut self,
        cx: &mut Context,
        client: &PublicKey,
        object: Object,
        intent: Intent,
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
        let object = object.verify(cx.configuration.cluster()).or(Err(Refusal::Malformed))?;
        let (key, stamp) = (object.header().key(), object.header().stamp());
        let held = self.holdings.header(cx.disk, &key)?;
        if shelf::is_improved_by(cx.disk, held.as_ref(), &object) {
            match cx.disk.space {
                _ if cx.disk.is_backlogged() => return Err(Refusal::Busy),
                _ if object.header().is_tombstone() => {}
                Space::Enough => {}
                Space::Reserve if intent == Intent::WriteBack => {}
                _ => return Err(Refusal::DiskFull),
            }
            self.holdings.shelf.replace(cx.disk, held.as_ref(), &object);
        }
        let newer = held.filter(|held| intent == Intent::OnlyWriter && held.stamp > stamp);
        Ok(Answer::Written { newer: newer.map(|held| held.signed) })
    }
}
