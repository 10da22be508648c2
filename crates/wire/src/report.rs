//! What a server says about itself when `dbqs status` asks. Nothing proves it.

use dbqs_config::{Epoch, Level, accusation::Offence};
use dbqs_crypto::PublicKey;
use dbqs_dht::{Footprint, Stored, sync::Progress};
use serde::{Deserialize, Serialize};

/// A message about a server's status.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// Asks a server for its report.
    Ask,
    /// The answer to `Ask`.
    Tell(Box<Report>),
    /// Says that the named server has given the sender an answer that no correct one gives.
    Complain(dbqs_config::ServerId),
    /// Goes ahead of each `Tell`. The first release does not send it, and drops it.
    Details(Details),
}

/// What a [`Report`] has no room for, since its layout is fixed. The default stands for a server of
/// the first release.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Details {
    /// The cluster has been founded again, and this server has not followed. It serves nothing.
    pub superseded: bool,
    /// It probes the membership service, and hears no quorum of it.
    pub cut_off: bool,
    /// As a member of the service, it has long been waiting for the epoch to end.
    pub epoch_overdue: bool,
    /// The highest level that its build runs.
    pub highest_level: Level,
    /// As a member, it has computed a next configuration that more than `f` others contradict, and
    /// signs none.
    pub contradicted: bool,
    /// The latest epoch for which the service signed a configuration other than this member's own.
    pub outvoted_in: Option<Epoch>,
    /// It has verified two different certificates for this epoch.
    pub two_certificates_in: Option<Epoch>,
    /// Its disk has too few inodes left, so it refuses writes.
    pub lacks_inodes: bool,
    /// Its data has the layout of level 1. From level 2, its next start converts that.
    pub has_old_layout: bool,
    /// Its disk has lost writes, so it serves nothing until the epoch has ended.
    pub lost_writes: bool,
    /// What coding has saved on it, and could still save.
    pub footprint: Footprint,
    /// What the largest accounts have on it, as quotas count it.
    pub account_bytes: Vec<(PublicKey, u64)>,
}

/// The most accounts whose use a server reports.
pub const MAX_ACCOUNTS: usize = 256;

impl Details {
    /// Truncates the list that a liar could make endless.
    pub fn bounded(mut self) -> Self {
        self.account_bytes.truncate(MAX_ACCOUNTS);
        self.account_bytes.shrink_to_fit();
        self
    }
}

/// A server's account of its own health. A faulty server can say anything here.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The release of dbqs that it runs.
    pub version: String,
    /// Whether it is a member of the cluster, and ready for all its ranges.
    pub ready: bool,
    /// How far it has come in syncing its ranges from other replicas.
    pub sync: Progress,
    pub stored: Stored,
    pub disk_nearly_full: bool,
    /// Whether the cluster no longer needs it, so that it can be switched off.
    pub can_switch_off: bool,
    /// Whether it holds a key share.
    pub has_share: bool,
    /// The servers that it has seen misbehave, by name.
    pub suspects: Vec<(String, Offence)>,
    /// The servers that others have complained of, each with the name of who did.
    pub complaints: Vec<(String, String)>,
    pub host: Host,
}

/// The resources of a server's machine.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Host {
    pub free_bytes: u64,
    /// With less than this free, it refuses writes.
    pub reserve_bytes: u64,
    pub udp_buffer_bytes: u64,
}

impl Report {
    /// Truncates the texts and lists that a liar could make endless, and clamps the pending
    /// fraction.
    pub fn bounded(mut self) -> Self {
        fn cut(text: &mut String, bytes: usize) {
            text.truncate(text.floor_char_boundary(bytes));
            text.shrink_to_fit();
        }
        fn keep<T>(list: &mut Vec<T>, count: usize) -> std::slice::IterMut<'_, T> {
            list.truncate(count);
            list.shrink_to_fit();
            list.iter_mut()
        }
        const NAME_BYTES: usize = 80;
        cut(&mut self.version, NAME_BYTES);
        keep(&mut self.suspects, 64).for_each(|(name, _)| cut(name, NAME_BYTES));
        let complaints = keep(&mut self.complaints, 64);
        complaints.flat_map(|(name, reporter)| [name, reporter]).for_each(|it| cut(it, NAME_BYTES));
        for stuck in keep(&mut self.sync.stuck, 16) {
            cut(&mut stuck.reason, 1024);
            keep(&mut stuck.missing, 64).for_each(|name| cut(name, NAME_BYTES));
        }
        let pending = self.sync.share_pending;
        self.sync.share_pending = if pending.is_nan() { 1.0 } else { pending.clamp(0.0, 1.0) };
        self
    }
}
