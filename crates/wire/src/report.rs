//! What a server says about itself when `dbqs status` asks. Nothing proves it.

use dbqs_config::accusation::Offence;
use dbqs_dht::{Stored, sync::Progress};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Ask,
    Tell(Box<Report>),
    /// The sender has had an answer from this server that no correct one gives.
    Complain(dbqs_config::ServerId),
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
    /// The servers that others have complained of, each with the name of who did.
    pub complaints: Vec<(String, String)>,
}
