//! A server's side of a listing.

use dbqs_config::Epoch;
use dbqs_crypto::PublicKey;
use dbqs_store::{Disk, Scan, Table};

use super::storage::{LocalState, Unreadable, rows::NameRow};
use crate::protocol::{
    listing::{ENTRIES, Listed, Listing, after_all, entry_at, index_key},
    object::{Name, ObjectKey},
};

fn object_key(index_key: &[u8]) -> Option<ObjectKey> {
    let (account, path) = index_key.split_first_chunk()?;
    let path = str::from_utf8(path).ok()?;
    if let Some((name, tag)) = entry_at(PublicKey(*account), path) {
        return Some(name.object_key().entry(tag));
    }
    let (bucket, key) = path.split_once('/')?;
    Some(Name { account: PublicKey(*account), bucket: bucket.into(), key: key.into() }.object_key())
}

impl Listing {
    /// The rows of the names table that one page may show.
    pub(crate) fn rows<'a>(&self, disk: &'a Disk, start: &[u8]) -> Scan<'a> {
        let scope = index_key(&self.account, self.prefix.as_bytes());
        let rows = disk.scan(Table::Names, &index_key(&self.account, start).max(scope.clone()));
        Box::new(
            rows.take_while(move |row| row.as_ref().map_or(true, |it| it.0.starts_with(&scope))),
        )
    }

    /// Lists this server's signed headers for one page, with the ranges that it is ready for. Fails
    /// if it meets a damaged record, since leaving that out would claim that it is absent.
    pub(crate) fn answer(
        &self,
        disk: &Disk,
        local: &mut LocalState,
        epoch: Epoch,
    ) -> Result<Listed, Unreadable> {
        let ready =
            local.range_map.iter().filter(|(_, it)| !it.left && it.is_ready(local.me, epoch, None));
        let mut listed = Listed {
            headers: Vec::new(),
            complete: false,
            ready: ready.map(|(range, _)| range).collect(),
        };
        let (mut rows, mut bytes) = (self.rows(disk, &self.start), 0);
        while let Some((name, row)) =
            rows.next().transpose().map_err(|error| local.scan_failed(&error))?
        {
            if self.prefix.is_empty()
                && name.starts_with(&index_key(&self.account, ENTRIES.as_bytes()))
            {
                rows = self.rows(disk, &after_all(ENTRIES));
                continue;
            }
            if self.is_full(listed.headers.len(), bytes) {
                return Ok(listed);
            }
            let NameRow { signed, stamp } = NameRow::decode(&name, &row).or_else(|damage| {
                local.checked(&object_key(&name).ok_or(Unreadable)?, Err(damage))
            })?;
            if !local.damaged.is_empty() && local.damaged.contains_key(&signed.header.object_key())
            {
                return Err(Unreadable);
            }
            if signed.header.is_erasure() {
                local.objects.unconfirmed.push((signed.header.object_key(), stamp));
            }
            let live = signed.header.path().filter(|_| signed.header.is_surely_live());
            if let Some(rolled_up) =
                live.as_deref().and_then(|path| self.roll_up(path)).filter(|_| !self.exhaustive)
            {
                rows = self.rows(disk, &after_all(rolled_up));
            }
            bytes += signed.size_bound();
            listed.headers.push(signed);
        }
        Ok(Listed { complete: true, ..listed })
    }
}
