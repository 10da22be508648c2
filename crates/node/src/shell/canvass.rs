//! Asks the other servers for their reports, for as long as someone watches the dashboard.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Peer, ServerId, Time, Tip};
use dbqs_net::{Bundle, Transport, now};
use dbqs_wire::{
    Envelope,
    report::{Message, Report},
};
use tokio::sync::watch;

const PATIENCE: Duration = Duration::from_secs(1);

/// The latest report of each server, and when it came.
#[derive(Clone, Default)]
pub struct Canvass(watch::Sender<BTreeMap<ServerId, (Time, Tip, Report)>>);

impl Canvass {
    pub fn hear(&self, server: ServerId, tip: Tip, report: Report) {
        self.0.send_modify(|heard| drop(heard.insert(server, (now(), tip, report.bounded()))));
    }

    /// A server that is slow to answer is given its last report, unless that is older than `stale`.
    pub async fn ask(
        &self,
        me: ServerId,
        configuration: &Configuration,
        transport: &Transport,
        stale: Duration,
    ) -> BTreeMap<ServerId, (Tip, Report)> {
        let began = now();
        let others = || {
            configuration.roster().iter_servers().filter(|(id, it)| it.state.is_peer() && *id != me)
        };
        for (_, server) in others() {
            let mut bundle = Bundle::default();
            bundle.push(&Envelope { tip: configuration.tip(), body: Message::Ask.into() });
            transport.send(Peer::server(server.key), Some(&server.address), bundle);
        }
        let mut heard = self.0.subscribe();
        let all = heard.wait_for(|heard| {
            others().all(|(id, _)| heard.get(&id).is_some_and(|it| it.0 >= began))
        });
        drop(tokio::time::timeout(PATIENCE, all).await);
        self.0.send_modify(|heard| heard.retain(|_, (at, ..)| *at + stale >= began));
        self.0.borrow().iter().map(|(id, (_, tip, report))| (*id, (*tip, report.clone()))).collect()
    }
}
