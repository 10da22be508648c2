//! One member's secrets in one ceremony, and its three steps.
//!
//! Each step gives the same result when it is repeated, so a crash costs nothing.
//!
//! Invariants:
//! - It reveals its secret for one set of pledges only, and confirms one transcript only.
//! - It confirms only once it holds a key share that fits the transcript.

use dbqs_config::ceremony::{Confirmation, Pledge, Reveal};
use dbqs_crypto::{
    EncryptionKey, Hash, Invalid, Purpose, Rng, SecretKey, Signed, codec,
    resharing::{Dealer, Row, combine_rows},
    threshold::Share,
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Ceremony, Fault, possession_digest, secret_hash};

/// It has no `Debug`, since it is secret.
#[derive(Serialize, Deserialize)]
pub struct Participant {
    /// What it deals. Its inbox's key follows from this.
    secret: Share,
    /// The scope of its reveal, once that has been made.
    revealed: Option<Hash>,
    /// The hash of the transcript that it has confirmed, and its key share.
    confirmed: Option<(Hash, Share)>,
}

impl From<Invalid> for Fault {
    fn from(_: Invalid) -> Self {
        Self::Relay
    }
}

fn row_context(scope: &Hash, dealer: usize, member: usize) -> Hash {
    Hash::of("dbqs row context", &(scope, dealer, member))
}

impl Participant {
    /// Draws its secret.
    pub fn new(rng: &mut Rng) -> Self {
        Self { secret: Share::generate(rng), revealed: None, confirmed: None }
    }

    /// Its key share, once it has confirmed.
    pub fn share(&self) -> Option<Share> {
        self.confirmed.as_ref().map(|(_, share)| share.duplicate())
    }

    fn inbox(&self) -> SecretKey {
        self.secret.derive_key("dbqs ceremony inbox")
    }

    /// The first step.
    pub fn pledge(&self) -> Result<Pledge, Fault> {
        Ok(Pledge { secret: secret_hash(&self.secret.key()?), inbox: self.inbox().public() })
    }

    /// The second step. `me` is its index and its identity key.
    pub fn reveal(
        &mut self,
        ceremony: &Ceremony,
        (me, key): (usize, &SecretKey),
        pledges: &[Pledge],
    ) -> Result<Signed<Reveal>, Fault> {
        let scope = ceremony.reveal_scope(pledges);
        if pledges.get(me) != Some(&self.pledge()?) || *self.revealed.get_or_insert(scope) != scope
        {
            return Err(Fault::Relay);
        }
        let (dealer, inbox) =
            (Dealer::new(&self.secret, &scope, ceremony.charter.faults())?, self.inbox());
        let seal = |(member, pledge): (usize, &Pledge)| {
            let lock =
                EncryptionKey::between(&inbox, &pledge.inbox).or(Err(Fault::Dealer(member)))?;
            // The context can serve as the salt, as no other text is ever sealed in it.
            let (context, row) = (
                row_context(&scope, me, member),
                Zeroizing::new(codec::encode(&dealer.row(member))),
            );
            Ok(lock.encrypt(&context, &row, *context.0.first_chunk().ok_or(Invalid)?)?)
        };
        let reveal = Reveal {
            dealing: dealer.dealing(),
            possession: self.secret.sign(&possession_digest(&scope, me))?,
            rows: pledges.iter().enumerate().map(seal).collect::<Result<_, Fault>>()?,
        };
        Ok(Signed::new(reveal, &scope, key))
    }

    /// The third step.
    pub fn confirm(
        &mut self,
        ceremony: &Ceremony,
        (me, key): (usize, &SecretKey),
        pledges: &[Pledge],
        reveals: &[Signed<Reveal>],
    ) -> Result<Confirmation, Fault> {
        let (scope, inbox) = (ceremony.reveal_scope(pledges), self.inbox());
        if self.revealed != Some(scope) {
            return Err(Fault::Relay);
        }
        let transcript = ceremony.transcript(pledges, reveals)?;
        let open = |dealer, reveal: &Reveal, pledge: &Pledge| -> Option<Row> {
            let (lock, sealed) =
                (EncryptionKey::between(&inbox, &pledge.inbox).ok()?, reveal.rows.get(me)?);
            let row = Zeroizing::new(
                lock.decrypt(&row_context(&scope, dealer, me), sealed.clone()).ok()?,
            );
            codec::decode(&row).ok().filter(|row| reveal.dealing.check_row(me, row).is_ok())
        };
        let rows = reveals.iter().zip(pledges).enumerate().map(|(dealer, (reveal, pledge))| {
            open(dealer, reveal.unverified(), pledge).ok_or(Fault::Dealer(dealer))
        });
        let rows = rows.collect::<Result<Vec<_>, _>>()?;
        let share = combine_rows(&Vec::from_iter(rows.iter().enumerate()))?;
        let (confirmed, share) = self.confirmed.get_or_insert((transcript.exchanged, share));
        if *confirmed != transcript.exchanged {
            return Err(Fault::Relay);
        }
        let first =
            ceremony.first_configuration(&transcript).map(|(_, digest)| share.sign(&digest));
        let signature = key.sign(&transcript.digest(&ceremony.scope));
        Ok(Confirmation { signature, first_certificate: first.transpose()? })
    }
}
