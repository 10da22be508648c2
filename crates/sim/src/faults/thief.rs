//! A hostile client. It holds a narrow key and a retired one, and signs whatever it can with them.
//!
//! It sends all that to the servers itself. Its *accomplice*, a faulty server, also shows it to readers and offers
//! it in sync.

use std::{cell::RefCell, rc::Rc};

use bytes::Bytes;
use dbqs_config::{
    Cosigned, Epoch, Level, Peer,
    account::{AccountChange, AccountRequest, Grant, Rights},
    request::{self, Change},
};
use dbqs_crypto::{PublicKey, SecretKey, Signed};
use dbqs_dht::protocol::{
    coding::Layout,
    conditional::{Backed, Prepare, Propose, Unless},
    message::{Action, Answer, Intent, Request, RequestId, Target},
    object::{Class, Draft, Name, Object, ObjectKey, Stamp, Version},
    upload::Seal,
};
use dbqs_wire::{Body, Envelope, Transmit};
use rand::{Rng as _, seq::SliceRandom};

use super::accomplice::{ACCOMPLICE, Accomplice};
use crate::{Host, Packet, Violation, World, faults::liar::Lie};

/// The only bucket of the narrow key. It may write there, and nothing else.
pub const OWN_BUCKET: &str = "drop";

pub struct Thief {
    /// The clients that have its keys.
    narrow: usize,
    retired: usize,
    retired_in: Epoch,
    /// An account in which it has never had a key.
    bystander: PublicKey,
    accomplice: Rc<RefCell<Accomplice>>,
    /// What it has signed, each with whether the design concedes that a correct server stores it.
    signed: Vec<(ObjectKey, Stamp, bool)>,
}

impl Thief {
    /// Gives it two new keys of the first account, retires the one that has all rights, and turns a server.
    pub fn new(world: &mut World, bystander: PublicKey) -> Self {
        let first = world.cluster.account.clone();
        let grants = [
            Grant {
                name: "narrow".into(),
                buckets: Some([OWN_BUCKET.into()].into()),
                rights: Rights::WRITE,
            },
            Grant { name: "wide".into(), buckets: None, rights: Rights::ALL },
        ];
        let [narrow, wide] = grants.map(|grant| world.add_key(&first, grant).unwrap());
        world.manage(&first, AccountChange::RetireKey(wide.public()), None).unwrap();
        world.settle();
        let retired_in = world.newest().roster().keys[&wide.public()].retired.unwrap();
        let [narrow, retired] = [narrow, wide].map(|key| world.add_client_with(key));

        world.corrupt(ACCOMPLICE, &[Lie::Truth]);
        let accomplice = Rc::<RefCell<Accomplice>>::default();
        let shared = accomplice.clone();
        world.filter = Some(Box::new(move |Packet { from, to, envelope, .. }| {
            let mut accomplice = shared.borrow_mut();
            match (*from, *to, &mut envelope.body) {
                (_, Host::Server(ACCOMPLICE), body) => accomplice.overhear(body),
                (Host::Server(ACCOMPLICE), _, body) => accomplice.distort(body),
                (from, Host::Client(client), Body::Reply(reply))
                    if [narrow, retired].contains(&client) =>
                {
                    let is_shown = matches!(
                        reply.answer,
                        Answer::Found { .. } | Answer::Stamp(_) | Answer::Listed(_)
                    );
                    if is_shown
                        || (client == retired && !matches!(reply.answer, Answer::Refused(_)))
                    {
                        accomplice.leak =
                            Some(format!("{from:?} tells the thief {:?}", reply.answer));
                    }
                }
                _ => {}
            }
            true
        }));
        Self { narrow, retired, retired_in, bystander, accomplice, signed: Vec::new() }
    }

    /// Signs one object, sends it, and hands it to the accomplice. Then it tries to read, and to gain rights.
    /// `keys` are those that the victim writes.
    pub fn strike(&mut self, world: &mut World, keys: usize) {
        let client = *[self.narrow, self.retired].choose(&mut world.rng).unwrap();
        let (key, cluster) = (world.clients[client].key.clone(), *world.newest().cluster());
        let victim = world.cluster.account.public();
        let name = Name {
            account: if world.rng.gen_bool(0.8) { victim } else { self.bystander },
            bucket: ["bucket", "bucket", "+bucket", OWN_BUCKET]
                .choose(&mut world.rng)
                .unwrap()
                .to_string(),
            key: format!("key{}", world.rng.gen_range(0..keys)),
        };
        let epochs = [self.retired_in.previous(), self.retired_in, world.newest().epoch()];
        let [version, ballot] = [(); 2].map(|()| Version {
            epoch: *epochs.choose(&mut world.rng).unwrap(),
            counter: u64::MAX - 1,
            nonce: world.rng.r#gen(),
        });
        let value = Bytes::from(world.rng.r#gen::<[u8; 32]>().to_vec());
        let record =
            Draft::record(name.clone(), 32, Bytes::new(), value.clone()).at_version(version);
        let chunk = world.upload_name(name.clone(), std::slice::from_ref(&value));
        let chunk = chunk.chunk(value.to_vec(), Layout::UNCODED);
        let promise = Draft::promise(name.clone(), ballot);
        let is_own = name.bucket == OWN_BUCKET;
        let is_old = |it: Version| it.epoch < self.retired_in;
        // Each with whether the narrow key may sign it, and whether the retired one may.
        let (draft, is_conceded) = match world.rng.gen_range(0..9) {
            0 | 1 => (record, [is_own, is_old(version)]),
            2 => (Draft::tombstone(name.clone()).at_version(version), [false, is_old(version)]),
            3 => (record.proposed_under(ballot), [is_own, is_old(version) && is_old(ballot)]),
            4 => (promise.clone(), [is_own, is_old(ballot)]),
            5 => (chunk, [is_own, true]),
            6 => (chunk.with_seal(Seal::Plain(version)), [is_own, is_old(version)]),
            7 => (Draft::blob(name.account, value).at_level(Level::TWO), [false, true]),
            _ => (Draft::blob(name.account, value), [false, false]),
        };
        let is_conceded =
            name.account == victim && is_conceded[usize::from(client == self.retired)];
        let [(stamp, object), (_, promise)] = [draft, promise].map(|draft| {
            let payload = Draft::sign_all(vec![draft], &cluster, &key).remove(0);
            (
                payload.header.stamp(),
                Object { signed: payload.header.signed().clone(), value: payload.value.unwrap() },
            )
        });
        let object_key = object.signed.header.object_key();
        self.signed.push((object_key, stamp, is_conceded));
        self.accomplice.borrow_mut().loot.insert(object_key, (stamp, object.clone()));

        let intent =
            *[Intent::Write, Intent::OnlyWriter, Intent::WriteBack].choose(&mut world.rng).unwrap();
        let backed = Backed { proposal: object.clone(), record: None };
        let wanted = world.name(&name.key);
        let actions = [
            Action::Seal(object.signed.clone()),
            Action::Write { object: object.clone(), intent },
            Action::Propose(Propose { promise, backed, intent }.into()),
            Action::Prepare(
                Prepare { promise: object, successor: version, unless: Unless::Never }.into(),
            ),
            Action::Read {
                target: Target::RecordId(wanted.object_key().id),
                value_up_to: u32::MAX,
            },
            Action::Read { target: Target::Record(wanted.clone()), value_up_to: u32::MAX },
            Action::DigestRead(wanted),
            Action::List(world.listing(None, 9)),
        ];
        let requests = actions.map(|action| {
            Request { id: RequestId(world.rng.r#gen()), has_epoch_key: false, token: None, action }
                .into()
        });
        let bodies = Vec::from_iter(requests.into_iter().chain(petitions(world, &key)));
        for (server, body) in
            (0..world.servers.len()).flat_map(|it| bodies.iter().map(move |body| (it, body)))
        {
            let to = Peer::server(world.servers[server].machine.admission.key);
            let envelope = Envelope { tip: world.newest().tip(), body: body.clone() };
            world.send(Host::Client(client), Transmit { to, envelope });
        }
    }

    /// Fails if a correct server has shown it anything, or stores what its keys may not sign.
    pub fn check(&self, world: &mut World) -> Result<(), Violation> {
        self.accomplice.borrow_mut().leak.take().map_or(Ok(()), Err)?;
        for (key, stamp, is_conceded) in &self.signed {
            let holds =
                |it: &usize| world.header_row(*it, key).is_some_and(|it| it.stamp == *stamp);
            let Some(server) = world.correct_servers().find(holds) else { continue };
            if !is_conceded {
                return Err(format!("n{server} stores the thief's {key:?} at {stamp:?}"));
            }
            // No correct server takes it from the retired key, and the narrow one cannot sign a blob.
            if key.class == Class::Blob {
                world.count("retired key's object spread by the accomplice");
            }
        }
        Ok(())
    }
}

/// Requests for a key with all rights, for the end of the first key, and for a change of the policy.
fn petitions(world: &mut World, key: &SecretKey) -> Vec<Body> {
    let (victim, new) = (world.cluster.account.public(), SecretKey::generate(&mut world.rng));
    let grant = Grant { name: "stolen".into(), buckets: None, rights: Rights::ALL };
    let consent = Some(AccountRequest::consent(&new, &victim));
    let by_authority = world.sign(Change::Revoke(victim)).unverified().clone();
    let by_authority = Cosigned::unsigned(by_authority).signed_by(world.newest().cluster(), key);
    let mut messages = vec![request::Message::SubmitCosigned(by_authority.into())];
    for change in [AccountChange::AddKey(new.public(), grant), AccountChange::RetireKey(victim)] {
        for signer in [key.public(), victim] {
            let request = AccountRequest { signer, change: change.clone(), consent };
            messages.push(request::Message::Manage(
                Signed::new(request, &world.newest().scope(), key).into(),
            ));
        }
    }
    messages.into_iter().map(Body::from).collect()
}
