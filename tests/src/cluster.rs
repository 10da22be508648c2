use std::{
    collections::BTreeMap,
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{BINARY, Outcome, PATIENCE, Ports, Process, comes_true, command, run, wait_until};

/// A cluster in a temporary folder. Server `i` lives in `cluster/ni`, at port `base + i`.
pub struct Cluster {
    pub running: BTreeMap<u16, Process>,
    pub ports: Ports,
    /// For commands, and for servers that are started from now on.
    pub binary: PathBuf,
    /// For servers that are started from now on.
    pub environment: Vec<(&'static str, String)>,
    folder: TempDir,
}

/// The status code and the body.
pub fn http_get(port: u16, path: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    let (head, body) = response.split_once("\r\n\r\n")?;
    Some((head.split(' ').nth(1)?.parse().ok()?, body.into()))
}

impl Cluster {
    /// An empty folder and free ports.
    pub fn empty() -> Self {
        Self {
            running: BTreeMap::new(),
            ports: Ports::reserve(),
            binary: BINARY.clone(),
            environment: Vec::new(),
            folder: TempDir::new().unwrap(),
        }
    }

    /// Created, but not started.
    pub fn init(servers: u16, settings: &[&str]) -> Self {
        Self::init_by(&BINARY, servers, settings)
    }

    pub fn init_by(binary: &Path, servers: u16, settings: &[&str]) -> Self {
        let cluster = Self { binary: binary.into(), ..Self::empty() };
        let settings: String = settings.iter().map(|setting| format!(" --set {setting}")).collect();
        let base = cluster.ports.base;
        cluster.run(&format!("init cluster --local {servers} --port {base}{settings}")).ok();
        cluster
    }

    pub fn start(servers: u16, settings: &[&str]) -> Self {
        let mut cluster = Self::init(servers, settings);
        cluster.start_servers(1..=servers);
        cluster
    }

    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root().join(relative)
    }

    pub fn profile(&self) -> PathBuf {
        self.path("cluster/client.toml")
    }

    pub fn address(&self, server: u16) -> String {
        format!("127.0.0.1:{}", self.ports.base + server)
    }

    pub fn server_key(&self, server: u16) -> dbqs_crypto::SecretKey {
        std::fs::read_to_string(self.path(&format!("cluster/n{server}/keys/identity")))
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn start_servers(&mut self, servers: impl IntoIterator<Item = u16> + Clone) {
        for server in servers.clone() {
            let mut command = command(&self.binary, self.root());
            command.envs(self.environment.clone());
            // So that it ends with the test process, however that ends.
            command.args(["node", "--until-stdin-closes", &format!("cluster/n{server}")]);
            let process = Process::spawn(&mut command, self.path(&format!("n{server}.log")));
            self.running.insert(server, process);
        }
        for server in servers {
            wait_until("the server answers", || {
                assert!(!self.running.get_mut(&server).unwrap().has_ended());
                self.http(server, "/healthz").is_some_and(|(code, _)| code == 200)
            });
        }
    }

    /// With SIGKILL.
    pub fn kill(&mut self, server: u16) {
        self.running.remove(&server).expect("the server is running");
    }

    /// Sends SIGKILL to all before it waits for any. Gives those that were running.
    pub fn kill_all(&mut self) -> Vec<u16> {
        self.running.values().for_each(|process| process.signal(rustix::process::Signal::KILL));
        std::mem::take(&mut self.running).into_keys().collect()
    }

    /// Runs `dbqs` with the first profile. The arguments are split at spaces.
    pub fn run(&self, arguments: &str) -> Outcome {
        self.run_with(&arguments.split(' ').collect::<Vec<_>>(), b"")
    }

    pub fn run_with(&self, arguments: &[&str], input: &[u8]) -> Outcome {
        run(
            command(&self.binary, self.root()).env("DBQS_PROFILE", self.profile()).args(arguments),
            input,
        )
    }

    pub fn admin(&self, arguments: &str) -> Outcome {
        self.run(&format!("admin --authority cluster/authority {arguments} --timeout 90s"))
    }

    /// What `doctor` prints, whatever it finds.
    pub fn doctor(&self) -> String {
        String::from_utf8(self.run("doctor").stdout).unwrap()
    }

    /// Runs the first `dbqs admin` command that `advice` gives for `verb`, as it is written but for
    /// the pairs in `filled_in`.
    #[track_caller]
    pub fn follow(&self, advice: &str, verb: &str, filled_in: &[(&str, &str)]) -> Outcome {
        let mut commands = advice.split('`').filter_map(|it| it.strip_prefix("dbqs admin "));
        let command = commands.find(|it| it.starts_with(verb)).expect(advice).to_owned();
        self.admin(
            &filled_in.iter().fold(command, |text, (blank, value)| text.replace(blank, value)),
        )
    }

    /// Adds a line to the server's `node.toml`.
    pub fn configure(&self, server: u16, line: &str) {
        let path = self.path(&format!("cluster/n{server}/node.toml"));
        std::fs::write(&path, std::fs::read_to_string(&path).unwrap() + line + "\n").unwrap();
    }

    /// The files of the server's segments, the oldest first.
    pub fn segments(&self, server: u16) -> Vec<PathBuf> {
        let folder = std::fs::read_dir(self.path(&format!("cluster/n{server}/data/segments")));
        let mut files: Vec<_> = folder.unwrap().map(|entry| entry.unwrap().path()).collect();
        files.retain(|file| file.extension().is_some_and(|it| it == "segment"));
        files.sort();
        files
    }

    pub fn segment_bytes(&self, server: u16) -> u64 {
        self.segments(server).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    }

    /// What all files in the server's data folder take on its disk.
    pub fn data_bytes(&self, server: u16) -> u64 {
        fn within(path: &Path) -> u64 {
            let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
            path.metadata().map_or(0, |it| it.blocks() * 512)
                + entries.map(|it| within(&it.path())).sum::<u64>()
        }
        within(&self.path(&format!("cluster/n{server}/data")))
    }

    /// Whether no running server has a piece whole that could be a fragment.
    pub fn is_shrunk(&self) -> bool {
        self.running.keys().all(|server| {
            let footprint = &self.status(*server)["footprint"];
            footprint["is_complete"] == true && footprint["whole_bytes"] == 0
        })
    }

    /// Puts server `new` in the place of `old`, whose name is that of its number, and stops the old one
    /// once it is released.
    pub fn replace(&mut self, old: u16, new: u16) {
        self.admin(&format!("replace n{old} --address {} --out cluster/n{new}", self.address(new)))
            .ok();
        self.start_servers([new]);
        self.retire(old);
    }

    /// Stops a removed server once it is released, and waits until the others are at rest.
    pub fn retire(&mut self, server: u16) {
        wait_until("it is released", || self.status(server)["can_switch_off"] == true);
        self.kill(server);
        self.settle();
    }

    /// The `/status` of the running server that is furthest ahead.
    pub fn newest_status(&self) -> Value {
        self.running
            .keys()
            .map(|server| self.status(*server))
            .max_by_key(|it| it["epoch"].as_u64())
            .unwrap()
    }

    /// The state of the server at this one's address.
    pub fn state(&self, server: u16) -> Option<String> {
        let status = self.newest_status();
        let listed = status["servers"]
            .as_array()?
            .iter()
            .find(|it| it["address"] == self.address(server))?;
        listed["state"].as_str().map(String::from)
    }

    /// For clusters in which each server has the name of its number.
    pub fn service(&self) -> Vec<u16> {
        let status = self.newest_status();
        let names = status["membership_service"].as_array().unwrap().iter();
        names.map(|name| name.as_str().unwrap()[1..].parse().unwrap()).collect()
    }

    /// Until all running servers are ready, and have nothing left to sync or release.
    #[track_caller]
    pub fn settle(&self) {
        let is_at_rest = |server: &u16| {
            let status = self.status(*server);
            status["ready"] == true
                && status["sync"]["ranges_pending"] == 0
                && status["sync"]["ranges_to_release"] == 0
        };
        let progress = |server: &u16| {
            let (status, bytes) = (self.status(*server), self.data_bytes(*server));
            format!("\nn{server}, {bytes} bytes: {} {}", status["sync"], status["footprint"])
        };
        assert!(
            comes_true(|| self.running.keys().all(is_at_rest)),
            "the cluster does not come to rest:{}",
            String::from_iter(self.running.keys().map(progress))
        );
    }

    pub fn put(&self, object: &str, value: &[u8]) {
        self.run_with(&["put", object], value).ok();
    }

    pub fn get(&self, object: &str) -> Vec<u8> {
        self.run_with(&["get", object], b"").ok()
    }

    pub fn http(&self, server: u16, path: &str) -> Option<(u16, String)> {
        http_get(self.ports.base + server, path)
    }

    /// The server's `/status`, or null if it does not answer.
    pub fn status(&self, server: u16) -> Value {
        self.http(server, "/status")
            .and_then(|it| serde_json::from_str(&it.1).ok())
            .unwrap_or_default()
    }
}
