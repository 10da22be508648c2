//! `docs/founding.md`, followed by four organisations that exchange only what the commands print.

use std::{fs, process::Command};

use dbqs_tests::{BINARY, Cluster, Outcome, Process, QUICK, dbqs, run, wait_until};

use crate::manual::{commands_in_blocks, on_loopback};

const SITES: [&str; 4] = ["a", "b", "c", "d"];
const PASSPHRASE: &str = "correct horse";

/// Each organisation has a folder of its name.
struct Consortium {
    cluster: Cluster,
    /// All that anybody has sent.
    mail: String,
}

impl Consortium {
    /// Runs a command of organisation `a` as this one would.
    fn run(&self, site: &str, command: &str) -> Outcome {
        let command = command.replace("a=a.example.org", &format!("{site}={site}.example.org"));
        let command = command
            .replace("zone=a", &format!("zone={site}"))
            .replace("> a.", &format!("> {site}."));
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("\"$0\" {}", on_loopback(&self.cluster, &command))])
            .arg(&*BINARY);
        shell.current_dir(self.cluster.path(site)).env_remove("DBQS_PROFILE");
        run(
            shell
                .env("XDG_CONFIG_HOME", self.cluster.path(site))
                .env("DBQS_PASSPHRASE", PASSPHRASE),
            b"",
        )
    }

    /// The same, and sends what it prints to all. Gives what it has shown on the terminal.
    fn run_and_send(&mut self, site: &str, command: &str) -> String {
        let outcome = self.run(site, command);
        assert_eq!(outcome.code, 0, "{command}: {}", outcome.stderr);
        if let Some((_, file)) = command.split_once("> ") {
            let file = file.replace("a.", &format!("{site}."));
            let text = fs::read_to_string(self.cluster.path(site).join(&file)).unwrap();
            SITES
                .iter()
                .for_each(|to| fs::write(self.cluster.path(to).join(&file), &text).unwrap());
            self.mail += &text;
        }
        outcome.stderr
    }

    /// Has `a` write a request, which two others sign.
    fn sign(&mut self, change: &str) {
        self.run_and_send(
            "a",
            &format!("admin --authority site/authority --sign-only {change} > request.1"),
        );
        self.run_and_send("c", "cosign --authority site/authority request.1 > request.2");
        self.run_and_send("d", "cosign --authority site/authority request.2 > request.3");
    }
}

#[test]
fn four_organisations_found_a_cluster_and_change_it_with_three_signatures_and_not_with_two() {
    let commands = commands_in_blocks(include_str!("../../../docs/founding.md"));
    let [card, plan, steps @ .., request, second, third, submit] = &commands[..] else { panic!() };
    let mut all = Consortium { cluster: Cluster::empty(), mail: String::new() };
    for site in SITES {
        fs::create_dir(all.cluster.path(site)).unwrap();
    }
    SITES.iter().for_each(|site| drop(all.run_and_send(site, card)));
    let shown =
        all.run_and_send("c", &plan.replace('>', &format!("--set {} >", QUICK.join(" --set "))));
    all.run("a", "found confirm site plan")
        .failed(1, &["plan is not whole, or not what `dbqs found deal` prints"]);
    for step in steps {
        let said = SITES.map(|site| all.run_and_send(site, step));
        assert!(!step.contains("deal site") || said.iter().all(|it| it.contains(shown.trim())));
    }
    for site in SITES {
        let read = |file: &str| {
            fs::read_to_string(all.cluster.path(&format!("{site}/site/{file}"))).unwrap()
        };
        let account = read("client.toml").split("secret_key = \"").nth(1).unwrap()[..64].to_owned();
        for secret in [account, read("authority/identity"), read(&format!("{site}/keys/identity"))]
        {
            assert!(!all.mail.contains(secret.trim()));
        }
    }
    let start = |site: &str| {
        let mut node = dbqs(&all.cluster.path(site));
        node.args(["node", "--until-stdin-closes", &format!("site/{site}")]);
        Process::spawn(&mut node, all.cluster.path(&format!("{site}.log")))
    };
    let mut servers = Vec::from(SITES.map(start));
    wait_until("the doctor is content", || {
        all.run("b", "doctor --profile site/client.toml").code == 0
    });
    all.run("b", "put --profile site/client.toml b/k plan").ok();

    all.run("b", "passphrase site/authority").ok();
    let mut mistyped = dbqs(&all.cluster.path("b"));
    mistyped.args(["cosign", "--authority", "site/authority"]).env("DBQS_PASSPHRASE", "wrong");
    run(&mut mistyped, b"").failed(1, &["passphrase is wrong"]);

    let lease = |all: &Consortium| {
        all.run("d", "status --json --profile site/client.toml").json()["policy"]["lease"].clone()
    };
    let before = lease(&all);
    all.run("a", "admin --authority site/authority set lease=5m")
        .failed(1, &["needs 3 signatures"]);
    all.run_and_send("a", request);
    assert!(all.run_and_send("b", second).contains("Set lease=5m."));
    // The same holder once more is still two.
    all.run_and_send("b", third);
    all.run("d", submit).failed(1, &["2 of the 3 signatures"]);
    assert_eq!(lease(&all), before);
    all.run_and_send("c", third);
    all.run("d", submit).ok();
    assert_ne!(lease(&all), before);

    all.sign("rekey");
    assert!(all.run("b", submit).text().contains("new cluster key"));

    // Two servers are lost for good, and with them the service's quorum.
    servers.truncate(2);
    let recover = "recover --lose c --lose d --set byzantine=0 --set ms_faults=0";
    all.run_and_send("a", &format!("admin --authority site/authority {recover} > request.1"));
    assert!(all.run_and_send("b", second).contains("Give up c at"));
    all.run_and_send("d", third);
    all.run("b", submit).ok();
    let stored = all.run("b", "get --profile site/client.toml b/k").ok();
    assert_eq!(stored, fs::read(all.cluster.path("b/plan")).unwrap());
}
