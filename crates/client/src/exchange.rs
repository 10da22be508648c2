use std::sync::Arc;

use dbqs_config::{Configuration, Peer};
use dbqs_wire::Body;
use tokio::sync::{broadcast, oneshot};

use crate::{
    Client, Error, Result,
    diagnosis::Diagnosis,
    driver::{Input, Notice},
};

/// Messages to and from servers, past the SDK's own operations.
#[doc(hidden)]
pub struct Exchange {
    client: Client,
    notices: broadcast::Receiver<Notice>,
}

#[doc(hidden)]
impl Exchange {
    pub fn new(client: &Client) -> Self {
        Self { client: client.clone(), notices: client.shared.driver.notices.subscribe() }
    }

    pub fn post(&self, to: Peer, message: impl Into<Body>) {
        self.client.shared.driver.inputs.send(Input::Post(to, message.into().into())).ok();
    }

    /// The newest verified configuration, which may have been replaced since. Waits for the first.
    pub async fn configuration(&mut self) -> Result<Arc<Configuration>> {
        let (client, timeout) = (self.client.clone(), self.client.timeout);
        let first = async {
            loop {
                if let Some(configuration) = client.shared.driver.configuration.borrow().clone() {
                    return Ok(configuration);
                }
                self.next().await?;
            }
        };
        match tokio::time::timeout(timeout, first).await {
            Ok(configuration) => configuration,
            Err(_) => Err(self.diagnose(|diagnosis| diagnosis.all_silent()).await?),
        }
    }

    /// Asks the driver what it knows of the servers that are silent.
    pub async fn diagnose<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Diagnosis) -> T + Send + 'static,
    ) -> Result<T> {
        let (found, result) = oneshot::channel();
        let input = Input::Diagnose(Box::new(|diagnosis| drop(found.send(look(diagnosis)))));
        self.client.shared.driver.inputs.send(input).ok();
        result.await.map_err(|_| Error::Closed)
    }

    /// Notices can be missed, as messages can be lost.
    pub async fn next(&mut self) -> Result<Notice> {
        loop {
            match self.notices.recv().await {
                Ok(Notice::Rejected) => {
                    return Err(Error::UnknownAccount { outcome_unknown: false });
                }
                Ok(notice) => return Ok(notice),
                Err(broadcast::error::RecvError::Lagged(_)) => {}
                Err(broadcast::error::RecvError::Closed) => return Err(Error::Closed),
            }
        }
    }
}
