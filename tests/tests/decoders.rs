//! No bytes make a decoder, or the code behind it, panic.

use dbqs_crypto::codec;
use dbqs_sim::faults::liar::garble;
use dbqs_tests::decoders;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

#[test]
fn every_decoder_accepts_its_samples_and_survives_variations_of_them() {
    for decoder in decoders::ALL {
        let samples = (decoder.samples)();
        assert!(samples.iter().all(|sample| (decoder.run)(sample)), "{}", decoder.name);
        let seeds = prop::collection::vec(any::<u64>(), 1..4);
        let varied = (prop::sample::select(samples), seeds, any::<prop::sample::Index>(), 0..8)
            .prop_map(|(sample, seeds, cut, dice)| {
                let mut varied = seeds.into_iter().fold(sample, |bytes, seed| {
                    garble(&bytes, &mut rand::SeedableRng::seed_from_u64(seed))
                });
                varied.truncate(if dice == 0 { cut.index(varied.len()) } else { usize::MAX });
                varied
            });
        let inputs = prop_oneof![9 => varied, 1 => prop::collection::vec(any::<u8>(), 0..200)];
        let config = Config {
            cases: 3000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&inputs, |bytes| Ok(_ = (decoder.run)(&bytes)));
        assert!(outcome.is_ok(), "{}: {outcome:?}", decoder.name);
    }
}

#[test]
fn frame_of_tiny_elements_cannot_take_many_times_its_size() {
    let lists = |count| codec::encode(&vec![Vec::<u8>::new(); count]);
    assert!(codec::decode_bounded::<Vec<Vec<u8>>>(&lists(codec::MAX_VALUES - 1)).is_ok());
    assert!(codec::decode_bounded::<Vec<Vec<u8>>>(&lists(codec::MAX_VALUES)).is_err());
}
