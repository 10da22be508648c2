//! A request of the authority as text, and `dbqs cosign`.

mod words;

use std::{io::Read, path::Path};

use anyhow::{Context, Result, ensure};
use dbqs_config::{Cosigned, cluster_id, request::Request};
use dbqs_crypto::PublicKey;
use dbqs_files::{from_token, to_token};

pub use self::words::server_in_words;
use crate::{admin::Holder, arguments::Global, confirm::confirm, output};

/// The format of a request that the root key alone has signed. Every release reads it.
const SINGLE_FORMAT: &str = "dbqs-request-1";
/// That of any other. It names its cluster's root, and its signers.
const COSIGNED_FORMAT: &str = "dbqs-request-2";
const MAX_TEXT_BYTES: u64 = 64 << 10;

pub fn to_text(root: &PublicKey, request: &Cosigned<Request>) -> String {
    match request.to_single(root) {
        Some(single) => to_token(SINGLE_FORMAT, &single),
        None => to_token(COSIGNED_FORMAT, &(root, request)),
    }
}

/// Reads a request and its cluster's root, from a file or with `-` from standard input. `root` is asked only if
/// the text does not name one.
pub fn read(
    file: &Path,
    root: impl FnOnce() -> Result<PublicKey>,
) -> Result<(PublicKey, Cosigned<Request>)> {
    let text = if file == Path::new("-") {
        let mut bytes = Vec::new();
        let read = std::io::stdin().take(MAX_TEXT_BYTES).read_to_end(&mut bytes);
        read.context("cannot read the request")?;
        dbqs_files::decode_text(&bytes).unwrap_or_default()
    } else {
        dbqs_files::read_text(file)?
    };
    if let Some(single) = from_token(SINGLE_FORMAT, &text) {
        let root = root()?;
        return Ok((root, Cosigned::from_single(single, root)));
    }
    from_token(COSIGNED_FORMAT, &text).with_context(|| {
        format!("{} is not a request from `dbqs admin --sign-only`", file.display())
    })
}

/// It asks no server. Names come from the configuration that was last seen, if there is one.
pub async fn cosign(folder: &Path, file: &Path, yes: bool, global: &Global) -> Result<()> {
    let holder = Holder::open(folder)?;
    let (root, request) = read(file, || Ok(holder.cluster(global)?.root))?;
    let own = holder.cluster(global).ok().map(|it| it.root);
    ensure!(
        own.is_none_or(|own| own == root),
        "the request is for another cluster than the profile's"
    );
    let (cluster, configuration) = (cluster_id(&root), holder.recall(global).ok());
    ensure!(
        !request.signers(&cluster).is_empty(),
        "nobody has signed this request for this cluster, or it has been altered"
    );
    configuration.iter().try_for_each(|it| holder.check_offline(it))?;
    let lines = words::describe(&root, &request, configuration.as_ref());
    let text = Vec::from_iter(lines.iter().map(|it| output::printable(it))).join("\n");
    // Standard input has been read to its end, so it cannot answer.
    confirm(&text, yes || file == Path::new("-")).await?;
    Ok(output::line(to_text(&root, &request.signed_by(&cluster, &holder.key)))?)
}
