//! What reaches a terminal.

use std::{fs::File, io::Read, process::Stdio};

use dbqs_client::{
    Client, Metadata,
    internal::{Exchange, Profile},
};
use dbqs_config::Peer;
use dbqs_dht::protocol::{
    message::{Action, Intent, Request, RequestId},
    object::{Draft, Name, Object, Version},
};
use dbqs_tests::{Cluster, QUICK, dbqs, wait_until};
use futures_util::TryStreamExt;
use rustix::{process::Signal, pty};

/// The two ends of a new terminal: the user's, and the command's.
fn terminal() -> (File, File) {
    let flags = pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY;
    let user = pty::openpt(flags).unwrap();
    rustix::io::fcntl_setfd(&user, rustix::io::FdFlags::CLOEXEC).unwrap();
    pty::grantpt(&user).and_then(|()| pty::unlockpt(&user)).unwrap();
    let name = pty::ptsname(&user, Vec::new()).unwrap();
    let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
    (user.into(), rustix::fs::open(name, flags, rustix::fs::Mode::empty()).unwrap().into())
}

fn shown(cluster: &Cluster, arguments: &[&str]) -> String {
    let (mut user, screen) = terminal();
    let mut command = dbqs(cluster.root());
    let mut child = command
        .env("DBQS_PROFILE", cluster.profile())
        .args(arguments)
        .stdout(screen)
        .spawn()
        .unwrap();
    drop(command);
    let mut bytes = Vec::new();
    // The end of a terminal is an error.
    user.read_to_end(&mut bytes).ok();
    assert!(child.wait().unwrap().success());
    String::from_utf8(bytes).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_and_metadata_cannot_steer_the_terminal_and_programs_get_them_unchanged() {
    let cluster = Cluster::start(4, &[]);
    let (steering, plain) =
        ("\u{202e}\u{9b}\u{7f}\u{2066}\u{2028}\u{1b}\u{e0041}", "é猫👩\u{200d}🚀");
    let (key, client) =
        (format!("{plain}{steering}"), Client::from_profile(cluster.profile()).await);
    let metadata = Metadata::from([(key.clone(), key.clone())]);
    client.unwrap().bucket("b").unwrap().put_with_metadata(&key, "", metadata).await.unwrap();
    let object = format!("b/{key}");
    let commands: [&[&str]; 5] = [
        &["ls", "b"],
        &["ls", "b", "--json"],
        &["stat", &object],
        &["stat", &object, "--json"],
        &["rm", "-r", "b", "--dry-run"],
    ];
    for command in commands {
        let text = shown(&cluster, command);
        assert!(text.contains(plain) && !text.contains(|c| steering.contains(c)), "{text:?}");
    }
    assert_eq!(cluster.run("ls b --json").json()[0]["key"], key);
    assert_eq!(cluster.run("ls b").text(), key + "\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn record_that_does_not_decrypt_is_marked_and_hides_no_other() {
    let cluster = Cluster::start(4, &[]);
    ["b/a", "b/z"].iter().for_each(|object| cluster.put(object, b"value"));
    let client = Client::from_profile(cluster.profile()).await.unwrap();
    let (mut exchange, key) =
        (Exchange::new(&client), Profile::read(&cluster.profile()).unwrap().key);
    let configuration = exchange.configuration().await.unwrap();
    let name = Name { account: key.public(), bucket: "b".into(), key: "garbled".into() };
    let draft = Draft::record(name, 1, vec![7; 60].into(), vec![7; 41].into());
    let draft = draft.at_version(Version { counter: 1, ..Version::default() });
    let signed =
        Draft::sign_all(vec![draft], configuration.cluster(), &key).into_iter().next().unwrap();
    let object = Object { signed: signed.header.signed().clone(), value: signed.value.unwrap() };
    let action = Action::Write { object, intent: Intent::Write };
    let request = Request { id: RequestId([1; 16]), has_epoch_key: false, token: None, action };
    wait_until("all hold it", || {
        configuration
            .members()
            .for_each(|(_, it)| exchange.post(Peer::server(it.key), request.clone()));
        (1..=4).all(|server| cluster.status(server)["stored"]["records"] == 3)
    });

    let listed: Vec<_> = client.bucket("b").unwrap().list("").try_collect().await.unwrap();
    let marks: Vec<_> = listed.iter().map(|it| (it.key.as_str(), it.unreadable)).collect();
    assert_eq!(marks, [("a", false), ("garbled", true), ("z", false)]);
    assert!(shown(&cluster, &["ls", "b"]).contains("garbled  (cannot be decrypted)\r\nz"));
    assert_eq!(cluster.run("ls b --json").json()[1]["unreadable"], true);
    let piped = cluster.run("ls b");
    assert!(piped.stderr.contains("garbled cannot be decrypted"));
    assert_eq!(piped.text(), "a\ngarbled\nz\n");
    assert_eq!(cluster.run("get -r b out").code, 1);
    assert!(cluster.path("out/z").exists());
    cluster.run("rm -r b").warned(&["Deleted 3 keys"]);
}

#[test]
fn question_on_a_terminal_needs_a_yes_and_ends_on_ctrl_c() {
    let cluster = Cluster::start(4, &QUICK);
    for (typed, succeeds) in [(None, false), (Some("\n"), false), (Some("Yes\n"), true)] {
        let (mut user, keyboard) = terminal();
        let mut command = dbqs(cluster.root());
        command.args("admin --authority cluster/authority revoke first".split(' '));
        let mut child =
            command.stdin(keyboard).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut said = std::io::BufReader::new(child.stderr.take().unwrap());
        std::io::BufRead::skip_until(&mut said, b']').unwrap();
        match typed {
            Some(line) => std::io::Write::write_all(&mut user, line.as_bytes()).unwrap(),
            None => {
                rustix::process::kill_process(rustix::process::Pid::from_child(&child), Signal::INT)
                    .unwrap()
            }
        }
        wait_until("it ends", || child.try_wait().unwrap().is_some());
        assert_eq!(child.wait().unwrap().success(), succeeds);
    }
}
