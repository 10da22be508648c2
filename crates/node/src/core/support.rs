//! A server's part in an upgrade: it binds its folder to the new level, and then signs that it has.

use dbqs_config::{
    Configuration, Level,
    request::{Message, Request},
    upgrade::Support,
};
use dbqs_crypto::{SecretKey, Signed};
use dbqs_store::{Disk, StoreError, Table};

const KEY: &[u8] = b"supported-level";

pub struct Supporter {
    key: SecretKey,
    /// The highest level that this server has signed for.
    pub promised: Level,
}

impl Supporter {
    pub fn open(key: SecretKey, disk: &Disk) -> Result<Self, StoreError> {
        Ok(Self { key, promised: disk.load(Table::Meta, KEY)?.unwrap_or_default() })
    }

    /// It takes the authority's request, as the server can never go back to an older release.
    ///
    /// The promise is written, so the answer waits for a batch, and the folder is marked before that.
    pub fn answer(
        &mut self,
        configuration: &Configuration,
        disk: &mut Disk,
        signed: &Signed<Request>,
    ) -> Option<Message> {
        let request = signed.check(configuration.cluster(), configuration.root()).ok()?;
        let level = request.level().filter(|level| *level <= Level::HIGHEST)?;
        if !request.may_run_in(configuration.epoch()) {
            return None;
        }
        if level > self.promised {
            self.promised = level;
            disk.save(Table::Meta, KEY, &level);
        }
        Some(Message::Support(Signed::new(Support(level), configuration.cluster(), &self.key)))
    }
}
