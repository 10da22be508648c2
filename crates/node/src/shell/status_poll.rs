//! Asks the other servers for their reports, for as long as someone watches the dashboard.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use dbqs_config::{Configuration, Peer, ServerId, Time, Tip};
use dbqs_net::{Bundle, Transport, now};
use dbqs_wire::{
    Envelope,
    report::{Details, Message, Report},
};
use tokio::sync::watch;

use crate::health::Survey;

const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct StatusPoll(watch::Sender<Heard>);

#[derive(Default)]
struct Heard {
    /// The latest report of each server, and when it came.
    reports: BTreeMap<ServerId, (Time, Tip, Report)>,
    details: BTreeMap<ServerId, Details>,
}

impl StatusPoll {
    pub fn hear(&self, server: ServerId, tip: Tip, message: Message) {
        self.0.send_modify(|heard| match message {
            Message::Tell(it) => drop(heard.reports.insert(server, (now(), tip, it.bounded()))),
            Message::Details(details) => drop(heard.details.insert(server, details.bounded())),
            Message::Ask | Message::Complain(_) => {}
        });
    }

    /// Surveys all servers but this one. A server that is slow to answer is given its last report,
    /// unless that is older than `stale`.
    pub async fn ask(
        &self,
        me: ServerId,
        configuration: Arc<Configuration>,
        transport: &Transport,
        stale: Duration,
    ) -> Survey {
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
            others().all(|(id, _)| heard.reports.get(&id).is_some_and(|it| it.0 >= began))
        });
        drop(tokio::time::timeout(PATIENCE + 2 * transport.distance(), all).await);
        self.0.send_modify(|Heard { reports, details }| {
            reports.retain(|_, (at, ..)| *at + stale >= began);
            details.retain(|id, _| reports.contains_key(id));
        });
        let Heard { reports, details } = &*self.0.borrow();
        let silent = others().filter(|(id, _)| !reports.contains_key(id));
        let dialled = silent.map(|(id, it)| (id, transport.dialled(&it.address))).collect();
        let reports = reports.iter().map(|(id, (_, tip, it))| (*id, (*tip, it.clone()))).collect();
        Survey { configuration, reports, details: details.clone(), dialled }
    }
}
