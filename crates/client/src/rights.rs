//! What this client's key may do, and how it asks the membership service to change its account.
//!
//! The servers enforce rights. They are checked here too, so that an error can name the one that is missing.

use std::{sync::Arc, time::Duration};

use dbqs_config::{
    Configuration, Level, UnixTime,
    account::{AccountChange, AccountRequest, Grant, Rights, annex_of, annexed_to},
    request::Message,
};
use dbqs_crypto::{Signature, Signed};
use dbqs_dht::{
    client::Task,
    protocol::{message::Target, object::Name, signers::Lock},
};
use tokio::time::{Instant, timeout_at};

use crate::{Client, Error, Result, exchange::Exchange, profile::Secrets};

const RESEND_EVERY: Duration = Duration::from_millis(200);

impl Client {
    /// Its key's grant, which never changes. `None` for a first key, which may do anything.
    pub(crate) async fn grant(&self) -> Result<Option<&Grant>> {
        let (account, key) = (self.shared.profile.account, self.shared.public_key);
        if key == account {
            return Ok(None);
        }
        let look_up = async || {
            let (mut exchange, deadline) = (Exchange::new(self), Instant::now() + self.timeout);
            loop {
                match exchange.configuration().await?.roster().credential(&key) {
                    Some(listed) if listed.account == account => return Ok(listed.grant.clone()),
                    Some(_) => {
                        return Err(Error::Profile(
                            "the key is not that of the profile's `account`".into(),
                        ));
                    }
                    // What the client remembers may be from before the key was added.
                    None => match timeout_at(deadline, exchange.next()).await {
                        Ok(notice) => drop(notice?),
                        Err(_) => return Err(exchange.diagnose(|it| it.all_silent()).await?),
                    },
                }
            }
        };
        // Boxed, so that no call carries the state of this rare wait.
        self.shared.grant.get_or_try_init(|| Box::pin(look_up())).await.map(Some)
    }

    /// Fails unless the key has one of these rights in the bucket, or with `None` in all.
    pub(crate) async fn demand(&self, any_of: Rights, bucket: Option<&str>) -> Result<()> {
        match self.grant().await? {
            Some(grant) if !grant.covers(bucket) => Err(Error::OutOfScope {
                bucket: bucket.map(|it| annexed_to(it).unwrap_or(it).into()),
            }),
            Some(grant) if !grant.allows(any_of, bucket) => Err(Error::MissingRight { any_of }),
            _ => Ok(()),
        }
    }

    /// The same for a right that is not tied to a bucket.
    async fn demand_anywhere(&self, any_of: Rights) -> Result<()> {
        let lacks = self.grant().await?.is_some_and(|grant| !grant.rights.has_any(any_of));
        if lacks { Err(Error::MissingRight { any_of }) } else { Ok(()) }
    }

    /// Fails if the key may not run the task. A record's header alone is open to its writers too.
    pub(crate) async fn demand_for(&self, task: &Task) -> Result<()> {
        if let Task::Write { draft, .. } | Task::Store(draft) | Task::Agree { draft, .. } = task
            && let Some(keep_until) = draft.lock
        {
            self.demand(Lock::rights_needed(keep_until), draft.header.bucket()).await?;
        }
        let (any_of, place) = match task {
            // It keeps its author's signature.
            Task::Store(draft) if draft.signed.is_some() => return Ok(()),
            Task::Write { draft, .. } | Task::Store(draft) | Task::Agree { draft, .. } => (
                draft.header.rights_needed(),
                draft.header.bucket().map(|it| (&draft.header.account, it)),
            ),
            Task::Read { with_value: false, .. }
            | Task::NextVersion(_)
            | Task::Inspect(_)
            | Task::Survey(_) => return Ok(()),
            Task::Read { target, .. }
            | Task::Fetch(target)
            | Task::FetchStretch(target, _)
            | Task::Locate(target) => (
                target.bucket().map_or(Rights::READ | Rights::BLOBS, |_| Rights::READ),
                target.bucket(),
            ),
            Task::List(listing) if listing.bucket().is_none() => {
                return self.demand(Rights::READ, None).await;
            }
            Task::List(listing) => {
                (Rights::READ, listing.bucket().map(|it| (&listing.account, it)))
            }
        };
        match place {
            Some((owner, bucket)) => {
                self.demand(any_of, (*owner == self.shared.profile.account).then_some(bucket)).await
            }
            None => self.demand_anywhere(any_of).await,
        }
    }

    /// The latest configuration that this client has seen.
    pub(crate) async fn configuration(&self) -> Result<Arc<Configuration>> {
        Exchange::new(self).configuration().await
    }

    /// The configuration, once a quorum has shown that it is the current one.
    pub(crate) async fn fresh_configuration(&self) -> Result<Arc<Configuration>> {
        let bucket = match &self.shared.profile.secrets {
            Secrets::Buckets(keys) => keys.keys().next().map_or("", String::as_str),
            Secrets::Root(_) => "any",
        };
        // Every key may read the annex of a bucket in its scope.
        let name = Name {
            account: self.shared.profile.account,
            bucket: annex_of(bucket),
            key: "any".into(),
        };
        self.run(Task::Read { target: Target::Record(name), with_value: false }).await?;
        self.configuration().await
    }

    /// The same, for a change that needs level 2 and the right `manage`.
    pub(crate) async fn configuration_for_managing(
        &self,
        feature: &'static str,
    ) -> Result<Arc<Configuration>> {
        self.demand_anywhere(Rights::MANAGE).await?;
        let configuration = self.fresh_configuration().await?;
        if configuration.level() < Level::TWO {
            Err(Error::NeedsUpgrade { feature })
        } else {
            Ok(configuration)
        }
    }

    /// Whether the agreed time has reached `time`. If our own clock has, this asks for an early epoch and waits
    /// for it.
    pub(crate) async fn await_agreed_time(&self, time: UnixTime) -> Result<bool> {
        let (mut exchange, deadline) = (Exchange::new(self), Instant::now() + self.timeout);
        loop {
            let configuration = exchange.configuration().await?;
            if configuration.parameters().time >= Some(time) {
                return Ok(true);
            }
            if dbqs_net::wall_clock() < time
                || deadline + configuration.policy().epoch_min <= Instant::now()
            {
                return Ok(false);
            }
            configuration
                .service_peers()
                .for_each(|member| exchange.post(member, Message::AwaitTime(time)));
            // A client hears of a new epoch only when it asks for something.
            tokio::time::sleep(RESEND_EVERY).await;
            self.fresh_configuration().await?;
        }
    }

    /// Asks for a change until an epoch holds it, and gives that epoch's configuration.
    pub(crate) async fn manage(
        &self,
        change: AccountChange,
        consent: Option<Signature>,
    ) -> Result<Arc<Configuration>> {
        let (mut exchange, deadline) = (Exchange::new(self), Instant::now() + self.timeout);
        let request = AccountRequest { signer: self.shared.public_key, change, consent };
        loop {
            let configuration = exchange.configuration().await?;
            if request.change.is_in_effect(configuration.roster(), self.shared.profile.account) {
                return Ok(configuration);
            }
            // What was sent in an earlier epoch can no longer run.
            request.check(configuration.roster(), configuration.epoch().next())?;
            if deadline <= Instant::now() {
                return Err(Error::NotFresh { problems: Vec::new(), outcome_unknown: true });
            }
            let signed =
                Signed::new(request.clone(), &configuration.scope(), &self.shared.profile.key);
            for member in configuration.service_peers() {
                exchange.post(member, Message::Manage(signed.clone().into()));
            }
            match timeout_at(Instant::now() + RESEND_EVERY, exchange.next()).await {
                Ok(Err(Error::UnknownAccount { .. })) => {
                    return Err(Error::UnknownAccount { outcome_unknown: true });
                }
                Ok(Err(error)) => return Err(error),
                _ => {}
            }
        }
    }
}
