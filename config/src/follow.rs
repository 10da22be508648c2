//! How configurations travel (the paper's figure 5).
//!
//! Every message carries its sender's [`Tip`](crate::Tip). Whoever hears from a peer that is behind
//! sends what the peer lacks; whoever hears from one that is ahead says [`Message::Hello`].

use std::collections::BTreeMap;

use dbqs_crypto::{Hash, PublicKey, merkle};
use serde::{Deserialize, Serialize};

use crate::{Certificate, Configuration, Delta, Epoch, Page, Rejected};

/// As many pages as are sure to fit one frame.
const PAGES_PER_MESSAGE: usize = 4;

/// A message by which servers and clients keep each other at the newest configuration.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// Tells the receiver the sender's tip, which is in the envelope. A server answers a client's
    /// with `Welcome`, or with what the client lacks.
    Hello,
    /// Tells a client that the server has no newer configuration for it.
    Welcome,
    /// Tells the receiver that its key is not that of a server, an account or the authority.
    Stranger,
    /// The deltas of consecutive epochs, the oldest first.
    Deltas(Vec<Delta>),
    /// Part of a whole configuration, for a client that is too far behind for deltas. With no
    /// pages, it shows the certificate to anyone who still follows an earlier cluster key.
    Pages(Box<Pages>),
    /// Asks for more of the configuration with this root, or else for the start of the newest.
    WantPages { root: Hash, first: u32 },
    /// Asks for the deltas from this epoch on, for someone who wants to see the past.
    WantHistory(Epoch),
    /// The answer to `WantHistory`.
    History(Vec<Delta>),
}

/// Some pages of a configuration, each with its Merkle path to the certificate's root.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pages {
    pub certificate: Certificate,
    pub pages: Vec<(Page, merkle::Path)>,
}

impl Message {
    /// A message that carries only a certificate, and no pages.
    pub fn certificate(certificate: Certificate) -> Self {
        Self::Pages(Box::new(Pages { certificate, pages: Vec::new() }))
    }

    /// A message with as many of the configuration's pages as fit, from the index `first` on.
    pub fn pages(configuration: &Configuration, first: u32) -> Self {
        let pages = configuration.pages_from(first as usize).take(PAGES_PER_MESSAGE).collect();
        Self::Pages(Box::new(Pages { certificate: configuration.certificate().clone(), pages }))
    }
}

/// A configuration that arrives page by page, from any servers, each page checked by itself.
pub struct Download {
    root: PublicKey,
    certificate: Certificate,
    count: Option<u32>,
    pages: BTreeMap<u32, Page>,
}

impl Download {
    /// Starts to download the configuration that the certificate proves, if it verifies.
    pub fn begin(root: PublicKey, certificate: Certificate) -> Result<Self, Rejected> {
        certificate.verify(&root).map_err(|_| Rejected::Signature)?;
        Ok(Self { root, certificate, count: None, pages: BTreeMap::new() })
    }

    /// The verified certificate of the configuration that is being downloaded.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Keeps the page if it is new and belongs to the certificate, and says whether it did.
    pub fn add(&mut self, page: Page, path: &merkle::Path) -> bool {
        let wanted = !self.pages.contains_key(&path.index)
            && path.root(page.hash()) == Ok(self.certificate.claim.root);
        if wanted {
            self.count = Some(path.count);
            self.pages.insert(path.index, page);
        }
        wanted
    }

    /// The request for the first page that is missing, or `None` once all have arrived.
    pub fn wanted(&self) -> Option<Message> {
        let first = (0..self.count.unwrap_or(1)).find(|index| !self.pages.contains_key(index))?;
        Some(Message::WantPages { root: self.certificate.claim.root, first })
    }

    /// Assembles the pages into a configuration. Call it once `wanted` returns `None`.
    pub fn finish(self) -> Result<Configuration, Rejected> {
        let (mut head, mut changes) = (None, Vec::new());
        for page in self.pages.into_values() {
            match page {
                Page::Head(found) => head = Some(*found),
                Page::Entries(entries) => changes.extend(entries),
            }
        }
        let head = head.ok_or(Rejected::Contents)?;
        let snapshot = Delta { certificate: self.certificate, head, changes };
        Configuration::from_snapshot(self.root, snapshot)
    }
}
