//! The code and the formats that stored fragments depend on. No digest here may change once released.
#![allow(clippy::unwrap_used, reason = "these are tests")]

use bytes::Bytes;
use dbqs_config::{Resilience, ServerId};
use dbqs_crypto::{Hash, SecretKey, codec};
use dbqs_dht::protocol::{
    coding::{Assembly, Fragment, Label, Layout, Slice, VerifiedCopy},
    object::{Draft, Header, Name, Payload, Version},
    upload::{Seal, UploadId, UploadName},
};

fn layouts() -> impl Iterator<Item = Layout> {
    let all = (0..4).flat_map(|byzantine| (0..5).map(move |crash| Resilience { byzantine, crash }));
    all.filter(|it| it.allows_coding()).map(Layout::tolerating)
}

fn body(length: usize) -> Vec<u8> {
    (0..).flat_map(|block: u32| Hash::of_bytes(&block.to_le_bytes()).0).take(length).collect()
}

fn key() -> SecretKey {
    SecretKey::from_seed(&[1; 32])
}

fn upload() -> UploadName {
    let record = Name { account: key().public(), bucket: "b".into(), key: "k".into() };
    UploadName { record, id: Some(UploadId([2; 16])) }
}

fn sign(draft: Draft) -> Payload {
    Draft::sign_all(vec![draft], &Hash::default(), &key()).remove(0)
}

fn cut(piece: &Payload, layout: Layout, index: u8) -> Bytes {
    Fragment::cut(&piece.header, piece.value.as_ref().unwrap(), Label { layout, index }).unwrap()
}

#[test]
fn fragments_of_every_layout_have_their_pinned_bytes() {
    let digest = |layout: Layout| {
        let fragments = upload().chunk(body(100_001), layout).fragments;
        format!("{} of {}: {}\n", layout.data, layout.total, Hash::of_bytes(&fragments.concat()))
    };
    let sealed = upload()
        .chunk(body(5000), Layout::UNCODED)
        .with_seal(Seal::Plain(Version { counter: 3, ..Version::default() }));
    let record = upload().manifest(Bytes::new(), &[sealed.link(5000, false)]);
    let headers = [sealed, record].map(|Draft { header, .. }| {
        assert_eq!(codec::decode::<Header>(&codec::encode(&header)).as_ref(), Ok(&header));
        format!("header {} of {}\n", header.hash(), header.object_key().id)
    });
    let now = String::from_iter(layouts().map(digest).chain(headers));
    assert!(now == include_str!("coding.txt"), "{now}");
}

#[test]
fn any_enough_fragments_give_a_piece_back_and_a_false_one_is_named() {
    let server = |index: u8| ServerId(Hash([index; 32]));
    for (layout, length) in layouts().zip([4097, 4160, 8192, 12_345].into_iter().cycle()) {
        let other = Layout { data: 2, total: 5 };
        let drafts = [layout, other].map(|it| upload().chunk(body(length), it));
        for piece in
            drafts.into_iter().chain([Draft::blob(key().public(), body(length).into())]).map(sign)
        {
            let fragments: Vec<_> =
                (0..layout.total).map(|index| cut(&piece, layout, index)).collect();
            assert!(piece.layout() != Some(layout) || piece.fragments == fragments);
            let copy = |value: Bytes| VerifiedCopy::new(piece.header.clone(), value).unwrap();
            let sets =
                (0..1u16 << layout.total).filter(|set| set.count_ones() == layout.data.into());
            for set in sets.step_by(1 + usize::from(layout.total) / 5 * 4) {
                let mut assembly = Assembly::default();
                let false_one = [&[!fragments[0][0]], &fragments[0][1..]].concat();
                assert!(assembly.add(server(99), copy(false_one.into())).is_none());
                let mut indexes = (0..layout.total).filter(|index| set >> index & 1 == 1);
                let whole = indexes.find_map(|it| {
                    assembly.add(server(it), copy(fragments[usize::from(it)].clone()))
                });
                assert!(
                    whole.unwrap().joined().value() == piece.value.as_ref().unwrap()
                        && indexes.next().is_none()
                );
                assert_eq!(assembly.forgers, [server(99)]);
            }
        }
    }
}

#[test]
fn slice_proves_its_own_range_of_its_own_chunk_only() {
    let (layout, body) = (Layout { data: 2, total: 4 }, body(200_000));
    let [chunk, other] =
        [200_000, 199_999].map(|it| sign(upload().chunk(body[..it].into(), layout)));
    let (header, whole) = (&chunk.header, chunk.value.as_ref().unwrap());
    for (range, holder) in [
        (0..1, Some(0)),
        (40_000..100_032, Some(0)),
        (100_032..200_000, Some(1)),
        (99_000..101_000, None),
    ] {
        let slice = Slice::cut(header, whole, &range).unwrap();
        assert_eq!(slice.open(&header.content, &range).unwrap(), body[range.clone()]);
        assert_eq!(slice.open(&other.header.content, &range), None);
        assert_eq!(slice.open(&header.content, &(range.start + 70_000..range.end + 70_000)), None);
        for (index, fragment) in chunk.fragments.iter().enumerate() {
            assert_eq!(
                Slice::cut(header, fragment, &range),
                Some(slice.clone()).filter(|_| holder == Some(index))
            );
        }
    }
    assert_eq!(Slice::cut(header, whole, &(0..200_001)), None);
}

#[test]
fn true_fragment_under_a_false_header_does_not_hide_the_same_under_the_true_one() {
    let (layout, server) = (Layout { data: 2, total: 4 }, |index: u8| ServerId(Hash([index; 32])));
    let node = sign(Draft::blob_node(key().public(), body(5000).into()));
    let mut plain = Draft::blob(key().public(), body(5000).into());
    plain.header.content = node.header.key().id;
    let (plain, mut assembly) = (sign(plain), Assembly::default());
    assert_eq!(plain.header.key(), node.header.key());
    let mut add = |from, under: &Payload, index| {
        assembly.add(
            server(from),
            VerifiedCopy::new(under.header.clone(), cut(&node, layout, index)).unwrap(),
        )
    };
    assert!(add(0, &node, 0).is_none() && add(9, &plain, 1).is_none());
    assert!(add(1, &node, 1).is_some());
}
