//! A thief that has an account's first key, one server and that server's clock, and sees every message. It wants a
//! locked version gone.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

use bytes::Bytes;
use dbqs_config::{UnixTime, request::Message};
use dbqs_dht::protocol::{
    entry::{Surveyed, UNLOCKED},
    manifest,
    message::{Action, Intent, Request},
    object::{Draft, Kind, Object, SignedHeader, Stamp, Version},
    upload::{Seal, UploadName},
};
use dbqs_wire::Body;
use rand::{Rng as _, seq::SliceRandom};

use super::{
    accomplice::{ACCOMPLICE, Accomplice},
    liar::Lie,
};
use crate::{Host, Packet, World, clients::kept::object_of};

#[derive(Default)]
struct Wiretap {
    accomplice: Accomplice,
    /// The locked writes that it has seen.
    seen: Vec<Object>,
    /// Their entries' states, each of which it holds back until it has struck once.
    known: BTreeSet<(dbqs_crypto::Hash, UnixTime)>,
    held_back: BTreeSet<(dbqs_crypto::Hash, UnixTime)>,
}

impl Wiretap {
    /// Returns whether the message gets through.
    fn overhear(&mut self, body: &Body) -> bool {
        let Body::Request(Request {
            action: Action::Write { object, intent: Intent::Write }, ..
        }) = body
        else {
            return true;
        };
        let state = (object.signed.header.hash(), object.signed.keep_until());
        if object.signed.lock().is_some() && self.known.insert(state) {
            self.seen.push(object.clone());
            self.held_back.insert(state);
        }
        !self.held_back.contains(&state)
    }
}

pub struct Extortionist {
    client: usize,
    wiretap: Rc<RefCell<Wiretap>>,
}

impl Extortionist {
    pub fn new(world: &mut World) -> Self {
        let (client, wiretap) = (world.add_client(), Rc::<RefCell<Wiretap>>::default());
        world.corrupt(ACCOMPLICE, &[Lie::Truth]);
        let shared = wiretap.clone();
        world.filter = Some(Box::new(move |Packet { from, to, envelope, .. }| {
            let mut wiretap = shared.borrow_mut();
            match (*from, *to) {
                (Host::Server(ACCOMPLICE), _) => wiretap.accomplice.distort(&mut envelope.body),
                (_, Host::Server(ACCOMPLICE)) => wiretap.accomplice.overhear(&envelope.body),
                _ => {}
            }
            *from == Host::Client(client) || wiretap.overhear(&envelope.body)
        }));
        Self { client, wiretap }
    }

    /// Sends an object to every server, and has the accomplice spread it.
    fn spread(&self, world: &mut World, stamp: Stamp, object: Object) {
        self.wiretap
            .borrow_mut()
            .accomplice
            .loot
            .insert(object.signed.header.object_key(), (stamp, object.clone()));
        world.broadcast(self.client, Action::Write { object, intent: Intent::WriteBack });
    }

    fn sign_and_spread(&self, world: &mut World, draft: Draft) -> SignedHeader {
        let payload = world.sign_as(self.client, draft);
        self.spread(world, payload.header.stamp(), object_of(&payload));
        payload.header.signed().clone()
    }

    fn remove(&self, world: &mut World, version: &SignedHeader, time: UnixTime) {
        let mut removal = Draft::removal(version).unwrap();
        if let Kind::Removal(fields) = &mut removal.header.kind {
            fields.time = time;
        }
        self.sign_and_spread(world, removal);
    }

    /// Attacks each write that it has been holding back, and lets it go. Then it attacks an older one.
    pub fn strike(&mut self, world: &mut World) {
        world.wall_clock_errors.insert(Host::Server(ACCOMPLICE), 2_000_000_000);
        let mut wiretap = self.wiretap.borrow_mut();
        wiretap.accomplice.surveyed =
            [Surveyed::NoEntries, Surveyed::Removed].choose(&mut world.rng).copied();
        let (fresh, seen) = (std::mem::take(&mut wiretap.held_back).len(), wiretap.seen.clone());
        drop(wiretap);
        for victim in seen.iter().rev().take(fresh) {
            world.count("copy without its lock delivered first");
            let mut bare = victim.clone();
            bare.signed.signers.iter_mut().for_each(|signers| signers.lock = None);
            world.broadcast(self.client, Action::Write { object: bare, intent: Intent::WriteBack });
            self.remove(world, &victim.signed, UNLOCKED);
        }
        for _ in 0..3 {
            let Some(victim) = seen.choose(&mut world.rng) else { return };
            self.attack(world, victim);
        }
    }

    fn attack(&self, world: &mut World, victim: &Object) {
        let (header, upload) =
            (&victim.signed.header, UploadName::named_by(&victim.signed.header).unwrap());
        let links = if header.is_manifest() {
            manifest::decode(&victim.value).unwrap()
        } else {
            Vec::new()
        };
        let epoch = Version::current_epoch(world.newest());
        let [low, high] = [2, 1].map(|below| Version {
            epoch,
            counter: u64::MAX - (below << 32),
            nonce: world.rng.r#gen(),
        });
        let name = upload.record.clone();
        match world.rng.gen_range(0..6) {
            0 | 1 => {
                world.count("removal of a locked version");
                let times =
                    [UNLOCKED, world.agreed_time(), victim.signed.keep_until(), UnixTime(u64::MAX)];
                let time = *times.choose(&mut world.rng).unwrap();
                self.remove(world, &victim.signed, time);
                world.send_to_service(Message::AwaitTime(victim.signed.keep_until()));
            }
            2 | 3 if !links.is_empty() => {
                world.count("locked chunks sealed again");
                for link in &links {
                    let seal = world.sign_as(self.client, upload.seal(Seal::Plain(low), link));
                    world.broadcast(self.client, Action::Seal(seal.header.signed().clone()));
                }
                self.sign_and_spread(world, Draft::tombstone(name).at_version(high));
            }
            4 if !links.is_empty() => {
                world.count("entry added and removed under a locked upload");
                let origin = world.keeping(self.client, UNLOCKED).origin;
                let twin =
                    upload.manifest(Bytes::new(), &links).at_version(low).kept(origin, UNLOCKED);
                let twin = self.sign_and_spread(world, twin);
                self.remove(world, &twin, UNLOCKED);
                self.sign_and_spread(world, Draft::pointer(name, false).at_version(high));
            }
            _ => {
                let note = Draft::record(name, 6, Bytes::new(), "pay up".into());
                self.sign_and_spread(world, note.at_version(high));
            }
        }
    }

    /// It holds nothing back any more, and its accomplice now wants all garbage kept.
    pub fn turn_to_hoarding(self) {
        let mut wiretap = self.wiretap.borrow_mut();
        wiretap.held_back.clear();
        wiretap.accomplice.surveyed = Some(Surveyed::Needed);
    }
}
