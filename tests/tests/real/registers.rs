//! Each family of registers, with a reconfiguration.

use dbqs_tests::{Cluster, Outcome, Process, dbqs, wait_until};

struct Register(Cluster);

impl Register {
    fn start(servers: u16, options: &str) -> Self {
        let mut register = Self(Cluster::empty());
        let (base, publisher) = (register.0.ports.base, register.0.address(0));
        let options = options.replace("PUBLISHER", &publisher);
        register.0.run(&format!("register init r --local {servers} --port {base} {options}")).ok();
        register.serve(u16::from(!options.contains(&publisher))..=servers);
        register
    }

    fn serve(&mut self, servers: impl IntoIterator<Item = u16>) {
        for server in servers {
            let folder = format!("r/n{server}");
            let log = self.0.path(&format!("n{server}.log"));
            let process = Process::spawn(
                dbqs(self.0.root()).args(["register", "serve", "--until-stdin-closes", &folder]),
                log,
            );
            self.0.running.insert(server, process);
        }
    }

    fn run(&self, command: &str) -> Outcome {
        let profile = if command.starts_with("reconfigure") { "administrator" } else { "client" };
        self.0.run(&format!("register {command} --timeout 90s --profile r/{profile}.toml"))
    }

    /// Starts each new server once its folder is there.
    fn add(&mut self, servers: &[u16], more: &str) {
        let added: String =
            servers.iter().map(|it| format!(" --add n{it}={}", self.0.address(*it))).collect();
        let arguments = format!(
            "register reconfigure --timeout 90s --profile r/administrator.toml{added}{more}"
        );
        let mut change = Process::spawn(
            dbqs(self.0.root()).args(arguments.split(' ')),
            self.0.path("change.log"),
        );
        wait_until("the folders are written", || {
            change.log().matches("Start it").count() == servers.len()
        });
        self.serve(servers.iter().copied());
        wait_until("the change ends", || change.has_ended());
        assert!(change.log().contains("Done"), "{}", change.log());
    }

    fn restart_all(&mut self) {
        let running = self.0.kill_all();
        self.serve(running);
    }
}

#[test]
fn value_moves_to_a_wholly_new_view_and_an_old_profile_finds_it() {
    let mut register = Register::start(5, "--protocol phalanx --publisher n0=PUBLISHER");
    assert_eq!(register.run("read").code, 3);
    register.run("write first").ok();
    register.run("reconfigure --remove n1").failed(1, &["n >= 2f + 4b + 1 + m/2", "n = 4"]);
    register.0.kill(2);
    let old_profile = std::fs::read(register.0.path("r/client.toml")).unwrap();
    register.add(&[6, 7, 8, 9, 10], " --remove n1 --remove n2 --remove n3 --remove n4 --remove n5");
    std::fs::write(register.0.path("r/client.toml"), old_profile).unwrap();
    [1, 3, 4, 5].into_iter().for_each(|server| register.0.kill(server));
    register.restart_all();
    assert_eq!(register.run("read").text(), "first");

    [0, 7].into_iter().for_each(|server| register.0.kill(server));
    register.run("write second").ok();
    assert_eq!(register.run("read").text(), "second");
    register.0.kill(8);
    register.0.run("register read --timeout 1s --profile r/client.toml").failed(4, &["no quorum"]);
}

#[test]
fn value_outlives_a_raised_threshold() {
    let mut register = Register::start(7, "--protocol threshold --byzantine 0 --max-byzantine 1");
    register.run("write first").ok();
    register.run("reconfigure --byzantine 2").failed(1, &["b <= b_max"]);
    register.run("reconfigure --byzantine 1").ok();
    register.0.kill(3);
    register.restart_all();
    assert_eq!(register.run("read").text(), "first");
    register.run("write second").ok();
    assert_eq!(register.run("read").text(), "second");
}

#[test]
fn value_outlives_a_server_that_enters_and_one_that_leaves() {
    let mut register = Register::start(21, "--protocol abcc --byzantine 0");
    register.run("write first").ok();
    register.run("reconfigure --remove n1").failed(1, &["n >= N"]);
    register.add(&[22], "");
    register.run("reconfigure --remove n1").ok();
    wait_until("it knows that it has left", || {
        register.0.running[&1].log().contains("switched off")
    });
    register.0.kill(1);
    register.restart_all();
    assert_eq!(register.run("read").text(), "first");
}

#[test]
fn parameters_out_of_bounds_and_other_mistakes_are_refused() {
    let cluster = Cluster::empty();
    for (options, inequality) in [
        ("u-dissemination --local 3", "n >= 2f + 3b + 1"),
        ("u-masking --local 9 --crash 1", "f = 0"),
        ("threshold --local 10 --max-byzantine 2", "n >= 6 b_max - 2 b_min + 1"),
        ("m-grid --local 16 --byzantine 2", "b_max <= (sqrt(n) - 1) / 2"),
        ("boost-fpp --local 28", "s >= 6 b_max - 2 b_min + 1"),
        ("abcc --local 7 --churn-rate 0", "< beta <="),
    ] {
        cluster.run(&format!("register init r --protocol {options}")).failed(1, &[inequality]);
        assert!(!cluster.path("r").exists());
    }
    let plan = cluster.run("register plan --byzantine 1 --crash 1 --json").json();
    assert_eq!((&plan[2]["protocol"], &plan[2]["servers"]), (&"hybrid-d".into(), &6.into()));

    cluster.run("register init r --protocol crash --local 3").ok();
    let long = cluster.run_with(&["register", "write", "--profile", "r/client.toml"], &[0; 20_000]);
    long.failed(1, &["at most 16384 bytes"]);
    cluster.run("register reconfigure --profile r/client.toml").failed(1, &["administrator.toml"]);
    std::fs::remove_dir_all(cluster.path("r/n1/data")).unwrap();
    cluster.run("register serve r/n1").failed(1, &["data is missing"]);
}
