//! A client of any family on the network.

use std::time::Duration;

use dbqs_crypto::Rng;
use dbqs_net::now;
use dbqs_store::Batch;

use crate::{folder::Family, profile::Profile, wire::Wire};
use dbqs_registers::role::{Change, Client, Contact, Context, Outcome, Task};
use dbqs_registers::{
    Error, churn::ChurnClient, design::Known, thresholds::ThresholdClient, views::ViewClient,
};

const CLOSE_PATIENCE: Duration = Duration::from_millis(200);

pub struct Session {
    pub profile: Profile,
    wire: Wire,
    rng: Rng,
}

/// Makes the client of the profile's family, with the variant that wraps what it knows.
macro_rules! with_client {
    ($profile:expr, |$client:pat_param, $wrap:pat_param| $body:expr) => {{
        let key = $profile.key.clone();
        match $profile.known.clone() {
            Known::Views(known) => {
                let ($client, $wrap) = (ViewClient::new(key, known), Known::Views);
                $body
            }
            Known::Thresholds(known) => {
                let ($client, $wrap) = (ThresholdClient::new(key, known), Known::Thresholds);
                $body
            }
            Known::Churn(known) => {
                let ($client, $wrap) = (ChurnClient::new(key, known), Known::Churn);
                $body
            }
        }
    }};
}

impl Profile {
    pub fn check(&self, change: &Change) -> Result<(), Error> {
        with_client!(self, |client, _| client.check(change))
    }

    pub fn provision(&self, server: &Contact) -> (Family, Batch) {
        let family = match self.known {
            Known::Views(_) => Family::Views,
            Known::Thresholds(_) => Family::Thresholds,
            Known::Churn(_) => Family::Churn,
        };
        (family, with_client!(self, |client, _| client.provision(server)))
    }
}

impl Session {
    pub fn new(profile: Profile) -> Result<Self, Error> {
        Ok(Self { wire: Wire::new(&profile.key)?, profile, rng: dbqs_crypto::system_rng() })
    }

    pub async fn run(&mut self, task: Task) -> Outcome {
        with_client!(self.profile, |client, wrap| self.drive(client, wrap, task).await)
    }

    async fn drive<C: Client>(
        &mut self,
        mut client: C,
        wrap: fn(C::Known) -> Known,
        task: Task,
    ) -> Outcome {
        let mut cx = Context::new(now(), &mut self.rng);
        let mut outcome = client.start(&mut cx, task);
        loop {
            if cx.changed {
                self.profile.known = wrap(client.known().clone());
                // A client can do without: it would only have to find the servers again.
                if let Err(error) = self.profile.write()
                    && self.profile.is_administrator()
                {
                    return Err(error.into());
                }
            }
            self.wire.send(cx.out);
            if let Some(outcome) = outcome {
                return outcome;
            }
            let is_tick = self.wire.wait().await;
            cx = Context::new(now(), &mut self.rng);
            self.wire.receive(|from, message| {
                outcome = outcome.take().or_else(|| client.handle(&mut cx, &from.key, message))
            });
            if is_tick {
                client.handle_tick(&mut cx);
            }
        }
    }

    pub async fn close(self) {
        self.wire.transport.close(CLOSE_PATIENCE).await;
    }
}
