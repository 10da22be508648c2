//! `registers.tar.gz` holds a register of each family, written and changed once, with keys that protect
//! nothing. `registers.txt` has a frame on each line, between its family and the names in it.
//!
//! Their addresses are signed and may be taken, so the messages are passed by hand.

use std::collections::{BTreeMap, VecDeque};
use std::{fs, path::PathBuf, process::Command};

use dbqs_config::{Peer, Time};
use dbqs_crypto::{PublicKey, SecretKey, codec};
use dbqs_register_runtime::Register;
use dbqs_registers::role::{Change, Client, Contact, Context, Server, TICK, Task};
use dbqs_registers::{churn, design::Known, thresholds, views};
use dbqs_store::{FjallStore, Store};
use dbqs_tests::{Cluster, Process, dbqs, run, wait_until};
use serde::{Serialize, de::DeserializeOwned};

use crate::names::{assert_extends, collect_names, variants};

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format_1/registers.tar.gz");
const FAMILIES: [(&str, &str); 3] = [
    ("views", "phalanx --local 5"),
    ("thresholds", "threshold --local 7 --byzantine 0 --max-byzantine 1"),
    ("churn", "abcc --local 21 --byzantine 0"),
];

fn names(message: &impl Serialize) -> String {
    let mut names = Vec::new();
    collect_names(&serde_json::json!(message), &mut names);
    names.join(" ")
}

fn quoted<'a>(profile: &'a str, setting: &str) -> &'a str {
    profile.lines().find(|line| line.starts_with(setting)).unwrap().split('"').nth(1).unwrap()
}

struct Opened<C: Client> {
    folder: PathBuf,
    administrator: SecretKey,
    servers: BTreeMap<PublicKey, (C::Server, FjallStore)>,
    now: Time,
    /// The last of each shape, by its names.
    frames: BTreeMap<String, Vec<u8>>,
}

impl<C: Client> Opened<C> {
    fn new(folder: PathBuf) -> Self {
        let profile = fs::read_to_string(folder.join("administrator.toml")).unwrap();
        let administrator = quoted(&profile, "secret_key").parse().unwrap();
        let (servers, frames) = Default::default();
        let mut opened = Self { folder, administrator, servers, now: Time::ZERO, frames };
        for name in (1..).map(|number| format!("n{number}")) {
            if !opened.folder.join(&name).exists() {
                break;
            }
            opened.start(&name);
        }
        opened
    }

    fn store(&self, name: &str) -> FjallStore {
        let [data, keys] = ["data", "keys"].map(|it| self.folder.join(name).join(it));
        fs::create_dir_all(&keys).unwrap();
        FjallStore::open(&data, &keys).unwrap()
    }

    fn start(&mut self, name: &str) {
        let (key, store) = (Contact::secret(&self.administrator, name), self.store(name));
        self.servers.insert(key.public(), (C::Server::open(key, &store).unwrap().unwrap(), store));
    }

    /// As the owner of the profile, which is kept up to date.
    fn perform(&mut self, profile: &str, task: Task) -> Option<bytes::Bytes> {
        let path = self.folder.join(profile);
        let text = fs::read_to_string(&path).unwrap();
        let key: SecretKey = quoted(&text, "secret_key").parse().unwrap();
        let known = hex::decode(quoted(&text, "known")).unwrap();
        codec::decode::<Known>(&known).unwrap();
        // The first byte tells the family.
        let mut client = C::new(key.clone(), codec::decode(&known[1..]).unwrap());
        if let Task::Change(change) = &task {
            for server in &change.add {
                self.store(&server.name).commit(&client.provision(server)).unwrap();
                self.start(&server.name);
            }
        }
        let outcome = self.pass_messages(Peer { key: key.public(), link: 1 }, &mut client, task);
        let learnt = hex::encode(codec::encode(&(known[0], client.known())));
        fs::write(path, text.replace(quoted(&text, "known"), &learnt)).unwrap();
        outcome
    }

    fn pass_messages(&mut self, me: Peer, client: &mut C, task: Task) -> Option<bytes::Bytes> {
        let (mut rng, mut task, mut outcome) = (dbqs_crypto::system_rng(), Some(task), None);
        for _ in 0..600 {
            self.now += TICK;
            let everyone = self.servers.keys().map(|key| Peer::server(*key)).chain([me]);
            let mut inputs: VecDeque<_> = everyone.map(|ticked| (ticked, None)).collect();
            while let Some((to, input)) = inputs.pop_front() {
                let mut cx = Context::new(self.now, &mut rng);
                let out = if let Some((server, store)) = self.servers.get_mut(&to.key) {
                    match input {
                        Some((from, message)) => server.handle(&mut cx, from, message),
                        None => server.handle_tick(&mut cx),
                    }
                    server.release(store, cx).unwrap()
                } else {
                    outcome = outcome.or(match (input, task.take()) {
                        (_, Some(task)) => client.start(&mut cx, task),
                        (Some((from, message)), _) => client.handle(&mut cx, &from.key, message),
                        _ => (client.handle_tick(&mut cx), None).1,
                    });
                    cx.out
                };
                for (next, _, message) in out {
                    self.frames.insert(names(&message), codec::encode(&message));
                    inputs.push_back((next, Some((to, message))));
                }
            }
            if let Some(outcome) = outcome {
                return outcome.unwrap();
            }
        }
        panic!("the task does not end");
    }

    /// Reads, writes, makes a change and reads again. Gives what it read first, and the frames.
    fn go_on(folder: PathBuf, value: &'static str) -> (Option<bytes::Bytes>, Vec<String>) {
        let mut opened = Self::new(folder);
        let before = opened.perform("client.toml", Task::Read);
        opened.perform("client.toml", Task::Write(value.into()));
        let family = opened.folder.file_name().unwrap().display().to_string();
        let name = format!("n{}", opened.servers.len() + 1);
        let change = match family.as_str() {
            "thresholds" => {
                Change { byzantine: Some(before.is_none().into()), ..Change::default() }
            }
            _ => Change {
                add: vec![Contact::new(&opened.administrator, &name, &format!("{name}.invalid:1"))],
                ..Change::default()
            },
        };
        opened.perform("administrator.toml", Task::Change(change));
        assert_eq!(opened.perform("client.toml", Task::Read).unwrap(), value);
        let line = |(names, frame)| format!("{family} {} {names}\n", hex::encode(frame));
        (before, opened.frames.into_iter().map(line).collect())
    }
}

fn all_go_on(home: &Cluster, value: &'static str) -> [(Option<bytes::Bytes>, Vec<String>); 3] {
    [
        Opened::<views::ViewClient>::go_on(home.path("views"), value),
        Opened::<thresholds::ThresholdClient>::go_on(home.path("thresholds"), value),
        Opened::<churn::ChurnClient>::go_on(home.path("churn"), value),
    ]
}

#[test]
fn stored_registers_open_and_go_on() {
    let home = Cluster::empty();
    run(Command::new("tar").args(["-xzf", ARCHIVE]).current_dir(home.root()), b"").ok();
    for (before, _) in all_go_on(&home, "second") {
        assert_eq!(before.unwrap(), "first");
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for ((family, _), port) in FAMILIES.into_iter().zip(1..) {
        let settings = home.path(&format!("{family}/n1/register.toml"));
        let text = fs::read_to_string(&settings).unwrap();
        fs::write(settings, format!("{text}listen = {:?}\n", home.address(port))).unwrap();
        let mut serve = dbqs(home.root());
        serve.args(["register", "serve", "--until-stdin-closes", &format!("{family}/n1")]);
        let server = Process::spawn(&mut serve, home.path(&format!("{family}.log")));
        wait_until("the server has opened its folder", || server.log().contains("this server is"));
        runtime.block_on(Register::open(home.path(&format!("{family}/client.toml")))).unwrap();
    }
}

#[test]
fn each_recorded_frame_means_what_it_meant_and_encodes_to_the_same_bytes() {
    fn again<M: Serialize + DeserializeOwned>(frame: &str) -> String {
        let message: M = codec::decode(&hex::decode(frame).unwrap()).unwrap();
        format!("{} {}", hex::encode(codec::encode(&message)), names(&message))
    }
    let lines: Vec<_> = include_str!("registers.txt").lines().collect();
    assert!(lines.len() > 12);
    for (family, recorded) in lines.iter().map(|line| line.split_once(' ').unwrap()) {
        let again = match family {
            "views" => again::<views::Message>,
            "thresholds" => again::<thresholds::Message>,
            _ => again::<churn::Message>,
        };
        assert_eq!(again(recorded.split(' ').next().unwrap()), recorded);
    }
}

#[test]
fn variants_keep_their_numbers_and_new_ones_come_last() {
    assert_extends(&variants::<Known>(), "Views Thresholds Churn");
    assert_extends(&variants::<views::Message>(), "Ask Answer Consult Newest");
    assert_extends(&variants::<views::Request>(), "Read Write HandOver");
    assert_extends(&variants::<views::Rule>(), "Dissemination Masking Phalanx");
    assert_extends(&variants::<thresholds::Message>(), "Ask Answer");
    assert_extends(&variants::<thresholds::Variable>(), "Threshold Value");
    assert_extends(&variants::<thresholds::System>(), "Threshold Grid Plane");
    assert_extends(&variants::<churn::Message>(), "Enter EnterEcho ChangeEcho Ask Answer");
}

#[test]
#[ignore = "records the files for a new format"]
fn record() {
    let (home, folder) = (Cluster::empty(), PathBuf::from(env!("CARGO_TARGET_TMPDIR")));
    for (family, options) in FAMILIES {
        home.run(&format!("register init {family} --protocol {options}")).ok();
    }
    let lines = all_go_on(&home, "first").map(|(_, lines)| lines.concat());
    fs::write(folder.join("registers.txt"), lines.concat()).unwrap();
    let mut tar = Command::new("tar");
    tar.args(["--sparse", "--owner=0", "--group=0", "--numeric-owner", "-czf"]);
    tar.arg(folder.join("registers.tar.gz")).args(FAMILIES.map(|(family, _)| family));
    run(tar.current_dir(home.root()), b"").ok();
    println!("The files are in {}.", folder.display());
}
