//! Hosts in network namespaces, on one bridge or far apart. Clients run in the lab's own namespace;
//! host `i` has the address [`ip`] or [`wan::ip`]. Needs Linux, root and iproute2.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::{fd::AsFd, unix::process::CommandExt};
use std::process::Command;

use rustix::thread::move_into_link_name_space;

use crate::{
    BINARY, Cluster, Process, wait_until,
    wan::{self, Link, Wan},
};

const INSIDE: &str = "DBQS_LAB_INSIDE";
pub const PORT: u16 = 7400;
pub const CLIENT: u16 = 254;

pub struct Lab {
    pub cluster: Cluster,
    /// Each holds a namespace open.
    hosts: BTreeMap<u16, Process>,
    /// If set, it joins the hosts, and the bridge does not.
    wan: Option<Wan>,
}

pub fn ip(host: u16) -> String {
    format!("10.77.0.{host}")
}

/// The words are split at spaces.
#[track_caller]
pub fn sh(command: &str, input: &str) {
    let mut words = command.split(' ');
    crate::run(Command::new(words.next().unwrap()).args(words), input.as_bytes()).ok();
}

/// Runs this program again in new network and mount namespaces, unless it is in those already. So
/// the machine's own stay as they are, and nothing outlives it.
pub fn enter_namespaces() {
    if std::env::var_os(INSIDE).is_none() {
        let mut inside = Command::new("unshare");
        inside
            .args(["--net", "--mount"])
            .arg(std::env::current_exe().unwrap())
            .args(std::env::args().skip(1));
        panic!(
            "cannot run unshare: {}",
            inside.env(INSIDE, "1").env("DBQS_TEST_BINARY", &*BINARY).exec()
        );
    }
    let steps = format!(
        "link set lo up\nlink add hub mtu 9000 type bridge\naddr add {}/24 dev hub\nlink set hub up\n",
        ip(CLIENT)
    );
    sh("ip -batch -", &steps);
}

impl Lab {
    /// Server `i` is at the name that `host_of` gives, and is not started yet.
    pub fn init(servers: u16, host_of: fn(u16) -> String, settings: &[&str]) -> Self {
        let servers = (1..=servers).map(|at| format!(" --server n{at}={}:{PORT}", host_of(at)));
        let options: String =
            servers.chain(settings.iter().map(|it| format!(" --set {it}"))).collect();
        let cluster = Cluster::empty();
        cluster.run(&format!("init cluster{options}")).ok();
        Self { cluster, hosts: BTreeMap::new(), wan: None }
    }

    /// Servers that run on distant hosts, each on the host of its number. Every host has this link,
    /// and so has the client.
    pub fn start_far_apart(servers: u16, link: Link, settings: &[&str]) -> Self {
        let mut lab = Self::init(servers, wan::ip, settings);
        let wan = lab.wan.insert(Wan::start(link));
        sh("ip -batch -", &wan::setup(&wan.attach(CLIENT), CLIENT));
        (1..=servers).for_each(|server| lab.start(server, server));
        lab
    }

    /// The network of a lab whose hosts are far apart.
    pub fn wan(&self) -> &Wan {
        self.wan.as_ref().unwrap()
    }

    fn add_host(&mut self, host: u16) {
        let holder = Process::spawn(
            Command::new("unshare").args(["--net", "cat"]),
            self.cluster.path("hosts.log"),
        );
        let namespace =
            |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        wait_until("the host has its namespace", || {
            namespace(&holder.id().to_string()) != namespace("self")
        });
        let (id, port) = (holder.id(), format!("port{}", holder.id()));
        self.hosts.insert(host, holder);
        if let Some(device) = self.wan.as_ref().map(|wan| wan.attach(host)) {
            sh(&format!("ip link set {device} netns {id}"), "");
            return self.on(host, "ip -batch -", &wan::setup(&device, host));
        }
        sh(
            "ip -batch -",
            &format!(
                "link add {port} mtu 9000 type veth peer name eth0 mtu 9000 netns {id}\nlink set {port} master hub up\n"
            ),
        );
        self.on(
            host,
            "ip -batch -",
            &format!("link set lo up\naddr add {}/24 dev eth0\nlink set eth0 up\n", ip(host)),
        );
    }

    #[track_caller]
    pub fn on(&self, host: u16, command: &str, input: &str) {
        sh(&format!("nsenter --net --target {} {command}", self.hosts[&host].id()), input);
    }

    /// A command that runs on the host, or on the client's. The program is its next argument.
    pub fn enter(&self, host: u16) -> Command {
        let holder = if host == CLIENT { std::process::id() } else { self.hosts[&host].id() };
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &holder.to_string()]);
        command
    }

    /// Runs `work` on a thread whose new sockets belong to the host.
    pub fn within<T: Send>(&self, host: u16, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/proc/{}/ns/net", self.hosts[&host].id())).unwrap();
        let moved = || move_into_link_name_space(namespace.as_fd(), None).map(|()| work());
        std::thread::scope(|scope| scope.spawn(moved).join()).unwrap().unwrap()
    }

    pub fn start(&mut self, server: u16, host: u16) {
        if !self.hosts.contains_key(&host) {
            self.add_host(host);
        }
        let mut command = self.enter(host);
        command.arg(&*BINARY).current_dir(self.cluster.root()).args([
            "node",
            "--until-stdin-closes",
            &format!("cluster/n{server}"),
        ]);
        self.cluster.running.insert(
            server,
            Process::spawn(&mut command, self.cluster.path(&format!("n{server}.log"))),
        );
    }

    /// Replaces the host's filter. Each rule says, in nftables' words, what it drops on arrival.
    pub fn drop_packets(&self, host: u16, rules: &[String]) {
        let rules: String = rules.iter().map(|rule| format!("{rule} drop\n")).collect();
        self.on(host, "nft -f -", &format!("flush ruleset\ntable ip faults {{\nchain arriving {{\ntype filter hook input priority 0\n{rules}}}\n}}\n"));
    }
}
