use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Ready on SIGINT or SIGTERM, and with `or_stdin_closes` also at the end of standard input. The
/// signals are caught from this call on.
pub fn stop_requested(or_stdin_closes: bool) -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let drain = || tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink()));
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = async { drain().await }, if or_stdin_closes => {}
        }
    })
}
