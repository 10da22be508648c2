//! A writer that commits to fragments which do not belong together.

use bytes::Bytes;
use dbqs_crypto::Hash;
use dbqs_dht::protocol::{coding::Layout, object::Draft, upload::UploadName};

/// Such a writer's values are kept apart, since nothing is promised for them.
pub const BOTCHED_BUCKET: &str = "botched";

/// A chunk whose fragments from `false_from` on are those of other bytes. Each matches the commitment.
pub fn botched_chunk(upload: &UploadName, body: &[u8], layout: Layout, false_from: usize) -> Draft {
    let inverse = body.iter().map(|byte| !byte).collect();
    let (mut draft, other) = (upload.chunk(body.into(), layout), upload.chunk(inverse, layout));
    if draft.fragments.is_empty() {
        return draft;
    }
    let [own, its] = [&draft, &other].map(|it| it.value.clone().unwrap().split_off(body.len()));
    let commitment = Bytes::from([&own[..32 * false_from], &its[32 * false_from..]].concat());
    draft.fragments.splice(false_from.., other.fragments[false_from..].to_vec());
    for fragment in &mut draft.fragments {
        let (unlabelled, label) = fragment.split_at(fragment.len() - 3);
        *fragment = [&unlabelled[..unlabelled.len() - commitment.len()], &commitment, label]
            .concat()
            .into();
    }
    draft.header.content = Hash::of("dbqs chunk commitment", &commitment);
    Draft { value: Some([body, &commitment].concat().into()), ..draft }
}
