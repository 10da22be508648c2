//! Conditional writes, through the command and the SDK.

use dbqs_client::{Bucket, Change, Client, Condition, Error, Metadata, Version};
use dbqs_tests::{Cluster, Impostor, QUICK, counter, noise};
use futures_util::future::join_all;
use tokio::runtime::Runtime;

fn open(runtime: &Runtime, cluster: &Cluster) -> Bucket {
    runtime.block_on(Client::from_profile(cluster.profile())).unwrap().bucket("b").unwrap()
}

#[track_caller]
fn current(result: Result<impl std::fmt::Debug, Error>) -> Option<Version> {
    match result {
        Err(error @ Error::ConditionFailed { current, .. }) if !error.outcome_unknown() => current,
        other => panic!("{other:?}"),
    }
}

#[test]
fn commands_write_only_if_the_condition_holds() {
    let cluster = Cluster::start(4, &[]);
    let version = || cluster.run("stat b/k --json").json()["version"].as_str().unwrap().to_owned();
    let put = |condition: &[&str], value: &[u8]| {
        cluster.run_with(&[&["put", "b/k"], condition].concat(), value)
    };
    put(&["--if-absent"], b"first").ok();
    let first = version();
    put(&["--if-absent"], b"second").failed(5, &["does not hold", &first]);
    put(&["--if-version", &first], &noise(1, 3 << 20)).ok();
    put(&["--if-version", &first], &noise(2, 3 << 20)).failed(5, &[&version()]);
    assert!(cluster.get("b/k") == noise(1, 3 << 20));
    cluster.put("b/k", b"plain");
    let plain = version();
    cluster.run(&format!("rm b/k --if-version {first}")).failed(5, &[&plain]);
    cluster.run(&format!("rm b/k --if-version {plain}")).ok();
    cluster.run(&format!("rm b/k --if-version {plain}")).failed(5, &["has no value"]);
    put(&["--if-version", &plain], b"third").failed(5, &["has no value"]);
    assert_eq!(cluster.run("ls b").text(), "");
    put(&["--if-absent"], b"").ok();
    assert_eq!(cluster.get("b/k"), b"");

    for text in
        ["", "3", &plain[..plain.len() - 1], &plain.to_uppercase(), &format!("0{plain}"), "1-ü"]
    {
        put(&["--if-version", text], b"").failed(2, &["as `dbqs stat` shows it"]);
    }
    for conflict in [&["--if-absent", "--if-version", &plain][..], &["--if-absent", "-r"]] {
        assert_eq!(put(conflict, b"").code, 2);
    }
}

#[test]
fn of_many_writers_with_one_condition_exactly_one_succeeds_whatever_the_size() {
    let (cluster, runtime) = (Cluster::start(4, &["gc_grace=0s"]), Runtime::new().unwrap());
    let buckets = [(); 4].map(|()| open(&runtime, &cluster));
    let mut condition = Condition::Absent;
    for size in [0, 1000, 96 << 10, (96 << 10) + 1, 1 << 20, (2 << 20) + 1] {
        let metadata = |writer: usize| Metadata::from([("writer".into(), writer.to_string())]);
        let put = async |writer: usize| {
            let value = noise(writer as u64, size);
            buckets[writer % 4].put_stream_if("k", &value[..], metadata(writer), condition).await
        };
        let results = runtime.block_on(join_all((0..8).map(put)));
        let (won, lost): (Vec<_>, Vec<_>) =
            results.into_iter().enumerate().partition(|it| it.1.is_ok());
        let [(winner, Ok(version))] = won[..] else { panic!("{won:?}") };
        assert!(lost.into_iter().all(|it| current(it.1) == Some(version)));
        let found = runtime.block_on(buckets[0].get("k")).unwrap().unwrap();
        assert_eq!((found.info().version, &found.info().metadata), (version, &metadata(winner)));
        assert!(*found.bytes() == noise(winner as u64, size));
        assert_eq!(version.to_string().parse::<Version>().unwrap(), version);
        condition = Condition::Version(version);
    }
    assert!(current(runtime.block_on(buckets[0].delete_if("k", Condition::Absent))).is_some());
    runtime.block_on(buckets[0].delete_if("k", condition)).unwrap();
    runtime.block_on(buckets[0].delete_if("k", Condition::Absent)).unwrap();
    assert_eq!(current(runtime.block_on(buckets[0].delete_if("k", condition))), None);
}

#[test]
fn update_keeps_the_metadata_and_can_delete_or_leave_alone() {
    let (cluster, runtime) = (Cluster::start(4, &[]), Runtime::new().unwrap());
    let (bucket, metadata) =
        (open(&runtime, &cluster).only_writer(), Metadata::from([("a".into(), "b".into())]));
    runtime.block_on(async {
        assert_eq!(bucket.update("k", |_| Change::Delete).await.unwrap(), None);
        let first = bucket.put_with_metadata("k", "x", metadata.clone()).await.unwrap();
        assert_eq!(bucket.update("k", |_| Change::Keep).await.unwrap(), Some(first));
        let doubled =
            bucket.update("k", |old| Change::Put(old.unwrap().bytes().repeat(2).into())).await;
        let found = bucket.get("k").await.unwrap().unwrap();
        assert_eq!((&found.bytes()[..], &found.info().metadata), (&b"xx"[..], &metadata));
        assert_eq!(doubled.unwrap(), Some(found.info().version));
        assert_eq!(bucket.update("k", |_| Change::Delete).await.unwrap(), None);
        assert_eq!(bucket.head("k").await.unwrap(), None);
        bucket.put("k", "still the only writer").await.unwrap();
    });
}

#[test]
fn counter_loses_no_increment_to_a_liar_or_to_its_replacement() {
    let (mut cluster, runtime) = (Cluster::start(4, &QUICK), Runtime::new().unwrap());
    let buckets = [(); 3].map(|()| open(&runtime, &cluster));
    let count = |rounds| {
        let writers = buckets.iter().cycle().take(6).cloned().map(|bucket| {
            runtime.spawn(async move {
                for _ in 0..rounds {
                    counter::increment(&bucket).await.unwrap();
                }
            })
        });
        join_all(Vec::from_iter(writers))
    };
    cluster.kill(4);
    let impostor = runtime.block_on(async { Impostor::start(&cluster, 4) });
    runtime.block_on(count(10)).into_iter().for_each(Result::unwrap);
    drop(impostor);
    cluster.start_servers([4]);
    let counting = count(40);
    cluster.replace(1, 5);
    runtime.block_on(counting).into_iter().for_each(Result::unwrap);
    assert_eq!(runtime.block_on(counter::read(&buckets[0])).unwrap(), 6 * 50);
}
