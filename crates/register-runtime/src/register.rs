use std::{path::Path, time::Duration};

use bytes::Bytes;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::{profile::Profile, session::Session};
use dbqs_registers::{Error, entry::MAX_VALUE_BYTES, role::Task};

const RETRY_ABORTED_AFTER: Duration = Duration::from_millis(20);

/// A client of one register. Its calls take turns. It needs a tokio runtime with I/O and time enabled.
pub struct Register {
    session: Mutex<Session>,
    timeout: Duration,
}

impl Register {
    /// Opens the `client.toml` that `dbqs register init` writes, and keeps it up to date as servers change.
    pub async fn open(profile: impl AsRef<Path>) -> Result<Self, Error> {
        let profile = Profile::read(profile.as_ref())?;
        if profile.is_administrator() {
            return Err(Error::Refused(format!(
                "{} is the administrator's; read and write with a client's profile",
                profile.path.display()
            )));
        }
        Ok(Self { session: Session::new(profile)?.into(), timeout: Duration::from_secs(30) })
    }

    /// How long each call may take. The default is 30 seconds.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// `None` if it has never been written. A read that aborts is tried again until the time is up.
    pub async fn read(&self) -> Result<Option<Bytes>, Error> {
        let mut late = Error::TimedOut;
        let attempts = async {
            loop {
                let outcome = self.session.lock().await.run(Task::Read).await;
                if outcome != Err(Error::Aborted) {
                    return outcome;
                }
                late = Error::Aborted;
                sleep(RETRY_ABORTED_AFTER).await;
            }
        };
        timeout(self.timeout, attempts).await.unwrap_or(Err(late))
    }

    /// Stores up to 16 KiB. It is synced to a quorum's disks when this returns.
    pub async fn write(&self, value: impl Into<Bytes>) -> Result<(), Error> {
        let value = value.into();
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::Refused(format!(
                "a register holds at most {MAX_VALUE_BYTES} bytes; nothing was written"
            )));
        }
        let write = async { self.session.lock().await.run(Task::Write(value)).await };
        timeout(self.timeout, write).await.unwrap_or(Err(Error::TimedOut)).map(drop)
    }

    /// Gives the last messages a moment to arrive.
    pub async fn close(self) {
        self.session.into_inner().close().await;
    }
}
