//! One program for all targets, as each would take long to link. `DBQS_FUZZ_TARGET` names the
//! decoder, and its valid samples are written to the folder `DBQS_FUZZ_CORPUS`.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use dbqs_tests::decoders::{ALL, Decoder};

static DECODER: LazyLock<Decoder> = LazyLock::new(|| {
    let name = std::env::var("DBQS_FUZZ_TARGET").unwrap_or_default();
    let chosen = ALL.into_iter().find(|decoder| decoder.name == name);
    chosen.unwrap_or_else(|| panic!("set DBQS_FUZZ_TARGET to one of {:?}", ALL.map(|it| it.name)))
});

fn write_samples() {
    let Some(corpus) = std::env::var_os("DBQS_FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (number, sample) in (DECODER.samples)().into_iter().enumerate() {
        std::fs::write(corpus.join(format!("sample-{number}")), sample).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: write_samples(), |bytes: &[u8]| {
    (DECODER.run)(bytes);
});
