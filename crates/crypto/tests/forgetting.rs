//! Secrets that must stop working: shares after a move, and keys after their epoch.
#![cfg(test)]

use dbqs_crypto::{
    Hash, Rng, SecretKey, codec,
    forward::{EPOCHS, ForwardKey},
    resharing::{Dealer, Row, combine_dealings, combine_rows},
    threshold::{self, Commitment, Share},
};
use rand::SeedableRng;

const MESSAGE: Hash = Hash([7; 32]);

fn reshare(old: &[Share], dealers: &[usize], faults: usize) -> (Commitment, Vec<Share>) {
    let dealers: Vec<_> =
        dealers.iter().map(|at| (*at, Dealer::new(&old[*at], &MESSAGE, faults).unwrap())).collect();
    let dealings: Vec<_> = dealers.iter().map(|(at, dealer)| (*at, dealer.dealing())).collect();
    let shares = (0..3 * faults + 1).map(|member| {
        let rows: Vec<_> = dealers.iter().map(|(at, dealer)| (*at, dealer.row(member))).collect();
        combine_rows(&rows.iter().map(|(at, row)| (*at, row)).collect::<Vec<_>>()).unwrap()
    });
    let dealings: Vec<_> = dealings.iter().map(|(at, dealing)| (*at, dealing)).collect();
    (combine_dealings(&dealings).unwrap(), shares.collect())
}

fn sign(shares: &[Share], index: usize) -> (usize, threshold::ThresholdSignature) {
    (index, shares[index].sign(&MESSAGE).unwrap())
}

#[test]
fn resharing_keeps_the_key_as_the_group_grows_and_shrinks() {
    let (first, mut shares) = threshold::deal(1, 4, &mut Rng::seed_from_u64(1));
    let signature = first.combine(&MESSAGE, [sign(&shares, 0), sign(&shares, 1)]).unwrap();
    for (dealers, faults) in [(&[3, 1][..], 2), (&[0, 4, 6], 0), (&[0], 1)] {
        let commitment;
        (commitment, shares) = reshare(&shares, dealers, faults);
        assert_eq!(commitment.cluster_key(), first.cluster_key());
        assert_eq!(commitment.share_key(3 * faults), shares[3 * faults].key());
        let parts = (faults..=2 * faults).map(|index| sign(&shares, index));
        assert_eq!(commitment.combine(&MESSAGE, parts), Ok(signature));
    }
}

#[test]
fn old_and_new_shares_do_not_combine() {
    let (before, old) = threshold::deal(1, 4, &mut Rng::seed_from_u64(2));
    let (after, new) = reshare(&old, &[0, 1], 1);
    for (stale, fresh) in (0..4).flat_map(|stale| (0..4).map(move |fresh| (stale, fresh))) {
        let mixed = [sign(&old, stale), sign(&new, fresh)];
        assert!(before.combine(&MESSAGE, mixed).is_err());
        assert!(after.combine(&MESSAGE, mixed).is_err());
    }
}

#[test]
fn dealing_row_and_point_check_only_for_whom_they_were_made() {
    let (commitment, shares) = threshold::deal(1, 4, &mut Rng::seed_from_u64(3));
    let dealer = Dealer::new(&shares[2], &MESSAGE, 2).unwrap();
    let dealing = dealer.dealing();
    assert!(dealing.check(&commitment.share_key(2).unwrap()).is_ok());
    assert!(dealing.check(&commitment.share_key(1).unwrap()).is_err());
    assert!(dealing.check_row(5, &dealer.row(5)).is_ok());
    assert!(dealing.check_row(4, &dealer.row(5)).is_err());

    let points = [0, 3, 6].map(|from| (from, dealer.row(from).point_for(5).unwrap()));
    assert!(dealing.check_point(3, 5, &points[1].1).is_ok());
    assert!(dealing.check_point(0, 5, &points[1].1).is_err());
    let points: Vec<_> = points.iter().map(|(from, point)| (*from, point)).collect();
    assert!(Row::rebuild(&points).unwrap() == dealer.row(5));
}

#[test]
fn key_signs_for_its_epoch_and_for_none_that_it_has_left() {
    let mut key = ForwardKey::generate(&mut Rng::seed_from_u64(4));
    let root = key.root();
    let mut left = 0;
    for epoch in [1, 2, 31, 32, 33, 1024, 1 << 25, EPOCHS - 1] {
        assert!(key.advance(epoch));
        assert!(!key.advance(left));
        assert!(key.signer(left).is_none());
        let signer = key.signer(epoch).unwrap();
        assert_eq!(signer.proof.verify(&root, epoch), Ok(signer.key.public()));
        assert!(signer.proof.verify(&root, left).is_err());
        assert!(signer.proof.verify(&root, epoch + EPOCHS).is_err());
        assert!(signer.proof.verify(&MESSAGE, epoch).is_err());
        left = epoch;
    }
    key.advance(EPOCHS);
    assert!(key.signer(EPOCHS).is_none());
}

/// Plays the thief: tries every 32 bytes of the stolen state as a key and as a ratchet, in any
/// tree, for the key of an epoch that has been left.
#[test]
fn stolen_state_yields_no_key_of_a_past_epoch() {
    let expand = |seed: &[u8; 32], what: &str| {
        *SecretKey::from_seed(seed).derive("dbqs forward ratchet", what.as_bytes())
    };
    let yields = |state: &[u8], wanted: &[u8; 32]| {
        state.windows(32).any(|window| {
            let seed: [u8; 32] = window.try_into().unwrap();
            let mut ratchet = std::iter::successors(Some(seed), |seed| Some(expand(seed, "next")));
            seed == *wanted || ratchet.by_ref().take(4).any(|seed| expand(&seed, "key") == *wanted)
        })
    };
    let mut key = ForwardKey::generate(&mut Rng::seed_from_u64(5));
    key.advance(5);
    let before = codec::encode(&key);
    key.advance(7);
    let wanted = *key.signer(7).unwrap().key.seed();
    assert!(yields(&before, &wanted), "the thief's method works on an earlier state");
    key.advance(8);
    assert!(!yields(&codec::encode(&key), &wanted));
}
