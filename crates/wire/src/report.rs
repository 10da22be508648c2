//! What a server says about itself when `dbqs status` asks. Nothing proves it.

use dbqs_config::accusation::Offence;
use dbqs_dht::{Stored, sync::Progress};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Ask,
    Tell(Box<Report>),
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: String,
    /// A member, and ready for all its ranges.
    pub ready: bool,
    pub sync: Progress,
    pub stored: Stored,
    pub disk_nearly_full: bool,
    pub can_switch_off: bool,
    /// Whether it holds a share of the cluster key.
    pub has_share: bool,
    /// The servers that it has seen misbehave, by name.
    pub suspects: Vec<(String, Offence)>,
}
