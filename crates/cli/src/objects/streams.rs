//! Files and standard streams, as the ends of a transfer.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::task::{self, Poll, ready};

use anyhow::{Context, Result, ensure};
use dbqs_client::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::Progress;

pub fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

/// Counts what is read, and names the file in its errors.
pub struct Input {
    reader: Box<dyn AsyncRead + Unpin + Send>,
    path: PathBuf,
    progress: Progress,
}

impl Input {
    /// Also adds its size to the total.
    pub async fn open(path: &Path, progress: &Progress) -> Result<Self> {
        if let Some(found) = path.metadata().ok().filter(|_| !is_standard(path)) {
            ensure!(
                !found.is_dir(),
                "{} is a folder; to store all that is in it, give -r",
                path.display()
            );
            found.is_file().then(|| progress.expect(found.len()));
        }
        Self::open_counted(path, progress).await
    }

    /// For a file that the total includes already.
    pub async fn open_counted(path: &Path, progress: &Progress) -> Result<Self> {
        let reader: Box<dyn AsyncRead + Unpin + Send> = match is_standard(path) {
            true => Box::new(tokio::io::stdin()),
            false => Box::new(
                File::open(path)
                    .await
                    .with_context(|| format!("cannot read {}", path.display()))?,
            ),
        };
        Ok(Self { reader, path: path.into(), progress: progress.clone() })
    }
}

impl AsyncRead for Input {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.reader).poll_read(cx, buffer));
        self.progress.advance(buffer.filled().len() - before);
        Poll::Ready(read.map_err(|error| {
            io::Error::other(format!("cannot read {}: {error}", self.path.display()))
        }))
    }
}

/// Leaves the whole file, or what was there before. Pipes and devices get the bytes as they come.
pub async fn write(
    path: &Path,
    pieces: impl Stream<Item = dbqs_client::Result<Bytes>> + Unpin,
    progress: &Progress,
) -> Result<()> {
    let failed = || format!("cannot write {}", path.display());
    if is_standard(path) {
        return pour(pieces, &mut tokio::io::stdout(), progress, || {
            "cannot write the output".into()
        })
        .await;
    }
    if path.metadata().is_ok_and(|it| !it.is_file()) {
        return pour(pieces, &mut File::create(path).await.with_context(failed)?, progress, failed)
            .await;
    }
    replace(path, pieces, progress, None).await
}

/// Never follows a link at `path`: it replaces it.
pub async fn replace(
    path: &Path,
    pieces: impl Stream<Item = dbqs_client::Result<Bytes>> + Unpin,
    progress: &Progress,
    attributes: Option<super::attributes::Attributes>,
) -> Result<()> {
    let failed = || format!("cannot write {}", path.display());
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let existing = path.symlink_metadata().ok().filter(|it| it.is_file());
    let wanted = attributes.and_then(|it| it.permissions()).map(Permissions::from_mode);
    let mode = wanted
        .clone()
        .or(existing.map(|it| it.permissions()))
        .unwrap_or(Permissions::from_mode(0o666));
    let staged = tempfile::Builder::new().prefix(".dbqs-").permissions(mode).tempfile_in(folder);
    // The error's own text would name the temporary file.
    let (file, staged) =
        staged.map_err(|error| io::Error::from(error.kind())).with_context(failed)?.into_parts();
    let mut file = File::from_std(file);
    pour(pieces, &mut file, progress, failed).await?;
    // The mask for new files has narrowed them.
    wanted.map_or(Ok(()), |it| std::fs::set_permissions(&staged, it)).with_context(failed)?;
    attributes.map_or(Ok(()), |it| super::tree::set_time(&staged, it)).with_context(failed)?;
    file.sync_data().await.with_context(failed)?;
    staged.persist(path).map_err(|it| it.error).with_context(failed)
}

async fn pour(
    mut pieces: impl Stream<Item = dbqs_client::Result<Bytes>> + Unpin,
    sink: &mut (impl AsyncWrite + Unpin),
    progress: &Progress,
    failed: impl Fn() -> String,
) -> Result<()> {
    while let Some(piece) = pieces.try_next().await? {
        sink.write_all(&piece).await.with_context(&failed)?;
        progress.advance(piece.len());
    }
    sink.flush().await.with_context(failed)
}
