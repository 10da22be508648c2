//! Hosts on one bridge. Clients run beside the bridge; host `i` has the address 10.77.0.i.

use std::collections::BTreeMap;
use std::process::Command;

use dbqs_tests::{BINARY, Cluster, Process, wait_until};

pub const PORT: u16 = 7400;
pub const CLIENT: u16 = 254;

pub struct Lab {
    pub cluster: Cluster,
    /// Each holds a namespace open.
    hosts: BTreeMap<u16, Process>,
}

pub fn ip(host: u16) -> String {
    format!("10.77.0.{host}")
}

/// The words are split at spaces.
#[track_caller]
pub fn sh(command: &str, input: &str) {
    let mut words = command.split(' ');
    dbqs_tests::run(Command::new(words.next().unwrap()).args(words), input.as_bytes()).ok();
}

pub fn build_network() {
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
        Self { cluster, hosts: BTreeMap::new() }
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
        sh(
            "ip -batch -",
            &format!(
                "link add {port} mtu 9000 type veth peer name eth0 mtu 9000 netns {id}\nlink set {port} master hub up\n"
            ),
        );
        self.hosts.insert(host, holder);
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

    pub fn start(&mut self, server: u16, host: u16) {
        if !self.hosts.contains_key(&host) {
            self.add_host(host);
        }
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.hosts[&host].id().to_string()]).arg(&*BINARY);
        command.current_dir(self.cluster.root()).args([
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
