//! Hosts that are far apart, or behind slow links. Time counts only in round trips of the link,
//! with room to spare; `dbqs-bench far` has the speeds.

use std::{
    fs,
    time::{Duration, Instant},
};

use dbqs_tests::{
    lab::{CLIENT, Lab},
    noise, s3,
    wan::Link,
};

/// What `work` makes the client send and receive.
fn traffic(lab: &Lab, work: impl FnOnce()) -> [f64; 2] {
    let before = lab.wan().carried(CLIENT);
    work();
    let after = lab.wan().carried(CLIENT);
    [0, 1].map(|way| (after[way] - before[way]) as f64)
}

pub fn chunks_cross_a_slow_link_once_and_outlast_the_time_out() {
    let mut lab = Lab::start_far_apart(4, Link::new(40, 0.0, 200.0), &[]);
    // The value takes 17 s on the way up, and 4 s on the way down.
    lab.wan().set_link(CLIENT, Link::new(40, 0.0, 8.0));
    let value = noise(1, 4 << 20);
    let put = ["put", "b/k", "--timeout", "3s"];
    let [sent, _] = traffic(&lab, || drop(lab.cluster.run_with(&put, &value).ok()));
    assert!(sent < 4.6 * value.len() as f64, "{sent}");
    let get = || assert!(lab.cluster.run("get b/k --timeout 3s").ok() == value);
    let [_, received] = traffic(&lab, get);
    assert!(received < 1.7 * value.len() as f64, "{received}");

    // Many short values, whose answers wait behind each other.
    lab.wan().set_link(CLIENT, Link::new(0, 0.0, 1000.0));
    fs::create_dir(lab.cluster.path("in")).unwrap();
    for file in 0..100 {
        fs::write(lab.cluster.path(&format!("in/{file}")), noise(file, 60_000)).unwrap();
    }
    lab.cluster.run("put -r b/tree in").ok();
    lab.wan().set_link(CLIENT, Link::new(40, 0.0, 8.0));
    let get = || drop(lab.cluster.run("get -r b/tree out --timeout 3s").ok());
    let [_, received] = traffic(&lab, get);
    assert!(received < 1.7 * 6e6, "{received}");

    // Bytes that move to a minority are no progress.
    (1..=2).for_each(|server| lab.cluster.kill(server));
    lab.cluster.run_with(&put, &value).failed(4, &["n1, n2 did not answer"]);
}

pub fn large_value_crosses_a_lossy_link_in_few_round_trips() {
    let link = Link::new(150, 1.0, 200.0);
    let (lab, value) = (Lab::start_far_apart(4, link, &[]), noise(1, 12 << 20));
    let began = Instant::now();
    lab.cluster.put("b/k", &value);
    // A sender that takes each loss for congestion needs over 600.
    let round_trips = began.elapsed().div_duration_f64(link.round_trip);
    assert!(round_trips < 200.0, "{round_trips}");
    assert!(lab.cluster.get("b/k") == value);
}

pub fn s3_reads_take_one_round_trip_and_writes_two() {
    let link = Link::new(300, 0.0, 200.0);
    let (lab, value) = (Lab::start_far_apart(4, link, &[]), noise(1, 1024));
    let (address, answer) = (lab.cluster.address(0), &mut [0; 1024]);
    let _gateway = s3::start_gateway(&lab.cluster, &address);
    let refusal = s3::request(&address, "PUT", "/bucket/0", &value, answer).unwrap_err();
    assert!(refusal.to_string().contains("NoSuchBucket"), "{refusal}");
    s3::request(&address, "PUT", "/bucket", &[], answer).unwrap();
    lab.cluster.run("stat bucket/0").failed(3, &[]);
    for (method, body, round_trips) in
        [("PUT", &value[..], 2), ("HEAD", &[], 1), ("GET", &[], 1), ("DELETE", &[], 2)]
    {
        // The least of several, since a busy machine only adds time.
        let timed = |key| {
            let began = Instant::now();
            s3::request(&address, method, &format!("/bucket/{key}"), body, answer).unwrap();
            began.elapsed()
        };
        let least: Duration = (0..4).map(timed).min().unwrap();
        assert_eq!(least.div_duration_f64(link.round_trip) as u32, round_trips, "{method}");
    }
}

pub fn cluster_works_over_satellite_links() {
    let mut lab = Lab::start_far_apart(4, Link::new(700, 0.0, 20.0), &["probe_every=2s"]);
    let value = noise(1, 3 << 20);
    lab.cluster.put("b/k", &value);
    assert!(!lab.cluster.run("status").text().contains("did not answer"));
    let address = format!("{}:{}", dbqs_tests::wan::ip(5), dbqs_tests::lab::PORT);
    lab.cluster.admin(&format!("replace n1 --address {address} --out cluster/n5")).ok();
    lab.start(5, 5);
    dbqs_tests::wait_until("the new server is ready", || {
        let status = lab.cluster.run("status --json").json();
        let servers = status["servers"].as_array().unwrap();
        servers.iter().any(|it| it["address"] == address)
            && servers.len() == 4
            && servers.iter().all(|it| it["ready"] == true)
            && status["retiring"][0].is_null()
    });
    (1..=2).for_each(|server| lab.cluster.kill(server));
    assert!(lab.cluster.get("b/k") == value);
}
