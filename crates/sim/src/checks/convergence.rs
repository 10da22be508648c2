//! Whether a cluster has come to rest once the faults have stopped.

use std::time::Duration;

use dbqs_config::{Epoch, ServerId, State};
use dbqs_crypto::{codec, forward::ForwardKey};
use dbqs_dht::{
    HeaderRow,
    protocol::object::{Chunk, Stamp},
};
use dbqs_membership::{SHARES_SECRET, Shares};
use dbqs_node::FORWARD_KEY_SECRET;
use dbqs_store::{Store, Table};

use crate::{Violation, World, millis};

impl World {
    /// Those that are up, and neither lie nor have a twin.
    pub fn correct_servers(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.servers.len())
            .filter(|it| self.servers[*it].node.is_some() && self.servers[*it].liar.is_none())
    }

    /// Why the cluster has not come to rest, if it has not.
    pub fn why_unsettled(&self) -> Option<String> {
        // An upgrade needs the word of every member, so a liar that cannot be evicted can hold it up.
        let is_liar = |id: &ServerId| self.servers[self.index_of(*id)].liar.is_some();
        let missing = self.gathering.as_ref().map(|it| it.missing(self.newest()));
        if !self.requests.is_empty() || missing.is_some_and(|it| !it.iter().any(is_liar)) {
            return Some("a request is undecided".into());
        }
        self.correct_servers().find_map(|server| {
            let (node, state) =
                (self.node(server), self.state(server).filter(|state| state.is_peer())?);
            let report = node.report();
            let in_service = self.service().contains(&server);
            let why = match () {
                () if node.configuration().tip() != self.newest().tip() => "is behind".into(),
                () if node.details(self.now()).lost_writes => "has lost writes".into(),
                () if state != State::Active => format!("is {state:?}, with {:?}", report.sync),
                () if report.sync.ranges_pending + report.sync.ranges_to_release > 0 => {
                    format!("{:?}", report.sync)
                }
                () if node.first_held_epoch() != Epoch::FIRST => "lacks the history".into(),
                () if in_service && !report.has_share => "lacks its share".into(),
                () => {
                    return self
                        .unerased(server, in_service)
                        .map(|secret| format!("n{server} keeps {secret}"));
                }
            };
            Some(format!("n{server} {why}"))
        })
    }

    /// As it is on the server's disk.
    pub fn forward_key(&self, server: usize) -> ForwardKey {
        codec::decode(
            &self.servers[server].machine.store.secret(FORWARD_KEY_SECRET).unwrap().unwrap(),
        )
        .unwrap()
    }

    fn unerased(&self, server: usize, in_service: bool) -> Option<&'static str> {
        let secret = |name| self.servers[server].machine.store.secret(name).unwrap();
        let shares: Shares =
            secret(SHARES_SECRET).map(|it| codec::decode(&it).unwrap()).unwrap_or_default();
        let old_key = self.forward_key(server).epoch() != self.newest().epoch().0;
        (!in_service && shares.holds_secrets())
            .then_some("a share")
            .or(old_key.then_some("an old key"))
    }

    /// An object on which two correct members of its group differ.
    pub fn divergence(&self) -> Option<String> {
        let store = |server: usize| &self.servers[server].machine.store;
        let correct: Vec<_> =
            self.correct_servers().filter(|it| self.state(*it) == Some(State::Active)).collect();
        // The stamp leads the row. What follows may differ between equal blobs.
        let stamp = |row: Option<bytes::Bytes>| row.map(|it| codec::decode_prefix::<Stamp>(&it));
        correct.iter().find_map(|&holder| {
            store(holder).scan(Table::Headers, &[]).map(Result::unwrap).find_map(|(key, row)| {
                let group =
                    self.newest().ring().group(u64::from_be_bytes(*key.first_chunk().unwrap()));
                let wanted = |server: usize| group.has(self.id(server)).then(|| row.clone());
                let differs = |it: &&usize| {
                    stamp(store(**it).get(Table::Headers, &key).unwrap()) != stamp(wanted(**it))
                };
                correct
                    .iter()
                    .find(differs)
                    .map(|other| format!("n{holder} and n{other} differ on {:x}", key.slice(..4)))
            })
        })
    }

    /// A piece that takes more room on some server than its fragment would.
    pub fn unshrunk(&self) -> Option<String> {
        let members = self.correct_servers().filter(|it| self.state(*it) == Some(State::Active));
        members.filter(|_| self.newest().ring().is_coded()).find_map(|server| {
            let rows =
                self.servers[server].machine.store.scan(Table::Headers, &[]).map(Result::unwrap);
            let mut rows = rows.filter_map(|(_, row)| codec::decode_prefix::<HeaderRow>(&row).ok());
            let key = |row: &HeaderRow| row.piece().map(|it| it.header.object_key());
            let whole = rows.find_map(|row| key(&row).filter(|key| row.can_shrink(key)));
            whole.map(|key| format!("n{server} has {key:?} whole"))
        })
    }

    /// What each correct server holds of large values.
    pub fn chunks(&self) -> impl Iterator<Item = (usize, Chunk)> + '_ {
        let members = self.correct_servers().filter(|it| self.state(*it) == Some(State::Active));
        members.flat_map(|server| {
            self.servers[server].machine.store.scan(Table::Headers, &[]).filter_map(move |row| {
                let held: HeaderRow = codec::decode_prefix(&row.unwrap().1).ok()?;
                Some((server, held.chunk()?.clone()))
            })
        })
    }

    /// Runs until `trouble` finds none, and else gives what it found last.
    pub fn await_no(&mut self, error: impl Fn(&Self) -> Option<String>) -> Result<(), Violation> {
        let limit = self.now() + Duration::from_secs(300);
        while let Some(found) = error(self) {
            if self.now() >= limit {
                return Err(format!("still, in epoch {}: {found}", self.newest().epoch()));
            }
            self.run_for(millis(37));
        }
        Ok(())
    }

    /// Until every range is synced, every former member released, and every old secret erased.
    #[track_caller]
    pub fn settle(&mut self) {
        self.await_no(Self::why_unsettled).unwrap();
    }

    #[track_caller]
    pub fn expect(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        self.await_no(|world| (!condition(world)).then(|| format!("waiting until {what}")))
            .unwrap();
    }
}
