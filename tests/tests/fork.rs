//! A program that forks after it has used the SDK. It has a process to itself, since it forks.

use std::fs;

use dbqs_client::Client;
use dbqs_tests::Cluster;

/// A token is the bucket's key, encrypted under a new salt; the rest of it never changes.
fn token(cluster: &Cluster) -> String {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let client = Client::from_profile(cluster.profile()).await.unwrap();
        let token = client.bucket("b").unwrap().share("first").await.unwrap();
        client.close().await;
        token
    })
}

#[test]
fn both_halves_of_a_fork_draw_different_salts() {
    let cluster = Cluster::start(4, &[]);
    token(&cluster);
    // SAFETY: the runtime and its threads have ended, and the harness's main thread only waits, so
    // no lock is held. The child ends with `_exit`, and so drops nothing of the parent's.
    let child = unsafe { libc::fork() };
    if child == 0 {
        let written =
            std::panic::catch_unwind(|| fs::write(cluster.path("child"), token(&cluster)));
        // SAFETY: it ends the process, and takes no pointer.
        unsafe { libc::_exit(written.is_err().into()) };
    }
    let own = token(&cluster);
    let child = rustix::process::Pid::from_raw(child);
    rustix::process::waitpid(Some(child.unwrap()), rustix::process::WaitOptions::empty()).unwrap();
    assert_ne!(fs::read_to_string(cluster.path("child")).unwrap(), own);
}
