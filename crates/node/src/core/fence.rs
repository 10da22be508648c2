//! Stops a server from serving under a cluster key that a recovery or a rekey has replaced.
//!
//! Servers that were only cut off during a recovery still have their quorums, and would go on as a
//! second cluster. So a server that has verified a certificate of a later generation than its own
//! is *superseded*: it serves nothing, also after a restart, and shows that certificate to whoever
//! still follows the old key. That ends if it can follow the epochs into the new generation.

use std::time::Duration;

use dbqs_config::{
    Certificate, Configuration, Cooldown, Peer, Post, ServerId, State, Time, Tip, follow::Message,
};
use dbqs_crypto::Rng;
use dbqs_store::{Disk, StoreError, Table};
use rand::seq::IteratorRandom;

const KEY: &[u8] = b"later-founding";
/// The gap between calls to servers that were given up. It grows, as most never come back.
const FIRST_CALL_GAP: Duration = Duration::from_secs(1);
const LAST_CALL_GAP: Duration = Duration::from_secs(60);

pub const HOW_TO_REJOIN: &str = "to bring this machine back, make it a new folder with `dbqs admin add`, or with `dbqs admin replace` if `dbqs status` still lists it";

pub struct Fence {
    me: ServerId,
    /// The certificate of the latest generation that we have verified and not entered.
    later: Option<Certificate>,
    shown: Cooldown<Peer>,
    /// The generation that we call lost servers for, and the gap before the next call.
    calling: (u32, Duration),
    next_call: Time,
}

fn generation(certificate: &Certificate) -> u32 {
    certificate.claim.tip.generation
}

impl Fence {
    pub fn open(
        me: ServerId,
        disk: &Disk,
        configuration: &Configuration,
    ) -> Result<Self, StoreError> {
        let fence = Self {
            later: disk.load(Table::Meta, KEY)?,
            me,
            shown: Cooldown::new(Duration::from_millis(200)),
            calling: (0, FIRST_CALL_GAP),
            next_call: Time::ZERO,
        };
        fence.log(configuration);
        Ok(fence)
    }

    pub fn is_superseded(&self, configuration: &Configuration) -> bool {
        generation(self.latest(configuration)) > configuration.tip().generation
    }

    /// Whether we are superseded, and this tip is too.
    pub fn has_replaced(&self, configuration: &Configuration, theirs: Tip) -> bool {
        self.is_superseded(configuration)
            && theirs.generation < generation(self.latest(configuration))
    }

    fn latest<'a>(&'a self, configuration: &'a Configuration) -> &'a Certificate {
        let own = configuration.certificate();
        let known = own.pin().succession;
        let later = self.later.as_ref().filter(|later| later.founding.includes(known));
        later.filter(|later| generation(later) > generation(own)).unwrap_or(own)
    }

    fn log(&self, configuration: &Configuration) {
        // A new server that is not listed yet is only on its way through the history, and after a rekey every
        // server can follow.
        if self.is_superseded(configuration)
            && configuration.server(self.me).is_some()
            && !self.latest(configuration).founding.is_of_rekey()
        {
            tracing::error!(
                "`dbqs admin recover` has founded the cluster again, and this server has not followed, so it serves no more. If it does not catch up by itself, the writes that it took since are not in the recovered cluster; {HOW_TO_REJOIN}"
            );
        }
    }

    /// Takes note of a certificate that does not follow our epoch. It may come from anyone.
    pub fn handle_certificate(
        &mut self,
        configuration: &Configuration,
        certificate: &Certificate,
        disk: &mut Disk,
        out: &mut impl Post<Message>,
    ) {
        if generation(certificate) <= generation(self.latest(configuration))
            || !configuration.trusts(certificate)
        {
            return;
        }
        disk.save(Table::Meta, KEY, certificate);
        self.later = Some(certificate.clone());
        self.log(configuration);
        // Once the old service knows, it grants no more leases and ends no more epochs.
        for member in configuration.service_peers() {
            out.post(member, Message::certificate(certificate.clone()));
        }
    }

    /// Shows the latest certificate to a peer whose tip is of an earlier generation.
    pub fn handle_tip(
        &mut self,
        now: Time,
        configuration: &Configuration,
        (from, theirs): (Peer, Tip),
        out: &mut impl Post<Message>,
    ) {
        let latest = self.latest(configuration);
        if theirs.generation >= generation(latest) {
            return;
        }
        // A client of a server that is not superseded is sent the whole configuration anyway.
        let is_for_peer = configuration.server_by_key(&from.key).is_some()
            || (self.is_superseded(configuration) && configuration.knows(&from.key));
        let message = Message::certificate(latest.clone());
        if is_for_peer && self.shown.allow(now, from) {
            out.post(from, message);
        }
    }

    /// Now and then shows our certificate to a server that a recovery gave up, since its side of a
    /// partition may have removed us, and would never call.
    pub fn handle_tick(
        &mut self,
        now: Time,
        configuration: &Configuration,
        rng: &mut Rng,
        out: &mut impl Post<Message>,
    ) {
        let generation = configuration.tip().generation;
        if self.calling.0 != generation {
            (self.calling, self.next_call) = ((generation, FIRST_CALL_GAP), now);
        }
        if generation == 0 || now < self.next_call {
            return;
        }
        let gap = &mut self.calling.1;
        *gap = (*gap + *gap / 64).min(LAST_CALL_GAP);
        self.next_call = now + *gap;
        let lost = configuration.roster().iter_servers().filter(|(_, it)| it.state == State::Lost);
        if let Some((_, server)) = lost.choose(rng) {
            let certificate = configuration.certificate().clone();
            out.post(Peer::server(server.key), Message::certificate(certificate));
        }
    }
}
