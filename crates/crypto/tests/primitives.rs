#![cfg(test)]

use dbqs_crypto::{
    EncryptionKey, EncryptionRoot, Hash, Purpose, Rng, SecretKey, Signed, codec, merkle, threshold,
};
use rand::SeedableRng;
use serde::Serialize;

fn hash(number: usize) -> Hash {
    Hash::of("test", &number)
}

#[test]
fn decoding_rejects_leftovers_and_forged_lengths() {
    assert_eq!(codec::decode::<u8>(&[7]), Ok(7));
    assert!(codec::decode::<u8>(&[7, 0]).is_err());
    assert!(codec::decode::<Vec<u64>>(&codec::encode(&(u64::MAX >> 1))).is_err());
}

#[test]
fn merkle_path_holds_only_for_its_own_leaf_and_place() {
    for count in 1..20 {
        let tree = merkle::Tree::new((0..count).map(hash).collect());
        for index in 0..count {
            let mut path = tree.path(index);
            assert_eq!(path.root(hash(index)), Ok(tree.root()));
            assert_ne!(path.root(hash(index + 1)), Ok(tree.root()));
            path.index ^= 1;
            assert_ne!(path.root(hash(index)), Ok(tree.root()));
        }
    }
}

#[test]
fn signature_is_bound_to_purpose_scope_and_signer() {
    #[derive(Serialize)]
    struct Yes;
    #[derive(Serialize)]
    struct No;
    impl Purpose for Yes {
        const TAG: &str = "yes";
    }
    impl Purpose for No {
        const TAG: &str = "no";
    }
    let (key, other) = (SecretKey::from_seed(&[1; 32]), SecretKey::from_seed(&[2; 32]));
    let signed = Signed::new(Yes, &hash(0), &key);
    assert!(signed.check(&hash(0), &key.public()).is_ok());
    assert!(signed.check(&hash(1), &key.public()).is_err());
    assert!(signed.check(&hash(0), &other.public()).is_err());
    let relabelled = Signed::from_parts(No, key.sign(&Yes.digest(&hash(0))));
    assert!(relabelled.check(&hash(0), &key.public()).is_err());
}

#[test]
fn ciphertext_opens_only_whole_with_its_key_and_context() {
    let account = SecretKey::from_seed(&[1; 32]);
    let key = EncryptionRoot::of(&account).bucket("a");
    let sealed = key.encrypt(&hash(0), b"plain text", [9; 24]).unwrap();
    assert_eq!(key.decrypt(&hash(0), sealed.clone()).unwrap(), b"plain text");
    assert!(key.decrypt(&hash(1), sealed.clone()).is_err());
    assert!(EncryptionRoot::of(&account).bucket("b").decrypt(&hash(0), sealed.clone()).is_err());
    for length in 0..sealed.len() {
        assert!(key.decrypt(&hash(0), sealed[..length].to_vec()).is_err());
    }
}

#[test]
fn any_two_of_four_shares_give_one_signature_and_a_bad_share_gives_none() {
    let (commitment, shares) = threshold::deal(1, 4, &mut Rng::seed_from_u64(1));
    let part = |index: usize| (index, shares[index].sign(&hash(0)).unwrap());
    let signature = commitment.combine(&hash(0), [part(0), part(1)]).unwrap();
    assert_eq!(commitment.combine(&hash(0), [part(3), part(2)]), Ok(signature));
    assert!(commitment.combine(&hash(0), [part(0)]).is_err());
    assert!(commitment.combine(&hash(0), [part(0), (1, part(2).1)]).is_err());
}

#[test]
fn hashes_order_as_their_bytes_do() {
    let one_at = |at: usize| Hash(std::array::from_fn(|index| u8::from(index == at)));
    let hashes: Vec<_> = (0..32).map(one_at).chain((0..32).map(hash)).collect();
    for (a, b) in hashes.iter().flat_map(|a| hashes.iter().map(move |b| (a, b))) {
        assert_eq!(a.cmp(b), a.0.cmp(&b.0));
    }
}

#[test]
fn blocks_decrypt_however_they_are_split_and_never_when_altered() {
    let key = EncryptionRoot::of(&SecretKey::from_seed(&[1; 32])).bucket("b");
    let context = hash(1);
    let plain = Vec::from_iter((0..100_000).map(|it| (it / 3) as u8));
    let sealed = key.encrypt_blocks(&context, &plain, Default::default()).unwrap();
    let block = EncryptionKey::blocks_length(32 << 10);
    let places = [0, 1, block - 1, block, block + 1, 3 * block, sealed.len() - 1, sealed.len()];
    for (index, first) in places.into_iter().enumerate() {
        for second in places.into_iter().skip(index) {
            let decrypt = |sealed: &[u8]| {
                let parts = [&sealed[..first], &sealed[first..second], &sealed[second..]];
                key.decrypt_blocks(&context, parts.map(|it| it.to_vec().into()).into())
            };
            assert!(decrypt(&sealed).unwrap().concat() == plain, "{first} {second}");
            let mut altered = sealed.clone();
            altered[first.min(sealed.len() - 1)] ^= 1;
            assert!(decrypt(&altered).is_err());
        }
    }
}
