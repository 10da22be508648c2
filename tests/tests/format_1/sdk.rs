//! A program that uses all of the SDK's first release. It must go on compiling as it stands.

use std::time::{Duration, SystemTime};

use dbqs_client::{
    Blob, BlobId, Bucket, Bytes, Client, ClientBuilder, Download, Epoch, Error, ListEntry,
    ListOptions, Location, Metadata, Object, ObjectInfo, ReplicaState, Result, Server,
    ServerProblem, ServerState, Upload, Version,
};
use dbqs_tests::{Cluster, PATIENCE, QUICK};
use futures_util::TryStreamExt;

async fn records(bucket: Bucket) -> Result<()> {
    let metadata = Metadata::from([("colour".to_owned(), "grey".to_owned())]);
    let first: Version = bucket.only_writer().put("a/1", "one").await?;
    assert!(bucket.put_with_metadata("a/1", Bytes::from("uno"), metadata.clone()).await? > first);
    bucket.put_stream("b", &b"streamed"[..], Metadata::new()).await?;
    let mut upload: Upload = bucket.upload("c")?;
    upload.write(b"piece").await?;
    upload.finish(Metadata::new()).await?;
    bucket.delete("c").await?;

    let object: Object = bucket.get("a/1").await?.unwrap();
    let info: ObjectInfo = bucket.head("a/1").await?.unwrap();
    let ObjectInfo { key, size, version, modified, metadata: stored, .. } = object.info().clone();
    assert_eq!((key.as_str(), size, version, stored), ("a/1", 3u64, info.version, metadata));
    assert!(modified > SystemTime::UNIX_EPOCH && version.to_string().starts_with("2-"));
    assert_eq!((object.as_ref(), object.bytes()), (&b"uno"[..], &object.clone().into_bytes()));
    let download: Download = bucket.open("b").await?.unwrap();
    assert_eq!(
        download.read(2..download.info().size).try_collect::<Vec<Bytes>>().await?,
        ["reamed"]
    );

    assert_eq!(bucket.list("a/").try_collect::<Vec<ObjectInfo>>().await?, [info]);
    let options = ListOptions::default().prefix("").delimiter("/").start_after("0").expecting(2);
    let entries = bucket.list_with(options).map_ok(|entry| match entry {
        ListEntry::Object(info) => info.key,
        ListEntry::Prefix(prefix) => prefix,
    });
    assert_eq!(entries.try_collect::<Vec<String>>().await?, ["a/", "b"]);
    let Location { epoch: 1.., replicas, .. } = bucket.locate("a/1").await? else { panic!() };
    assert!(replicas.iter().any(|(_, state): &(String, _)| *state == ReplicaState::Holds(version)));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn program_written_against_the_first_release_works() -> Result<(), Error> {
    let mut cluster = Cluster::start(4, &QUICK);
    cluster.admin("grant partner --out partner.toml").ok();
    let builder: ClientBuilder = Client::builder().timeout(PATIENCE).seed(cluster.address(1));
    let client: Client = builder.open(cluster.profile()).await?;
    let bucket: Bucket = client.bucket("photos")?;
    tokio::spawn(records(bucket.clone())).await.unwrap()?;
    assert_eq!(client.buckets().await?, [bucket.name()]);

    let id: BlobId = client.put_blob("blob").await?.to_string().parse()?;
    assert_eq!(client.put_blob_stream(&b"blob"[..]).await?, id);
    assert_eq!(client.get_blob(&id).await?, Some(Bytes::from("blob")));
    let blob: Blob = client.open_blob(&id).await?.unwrap();
    assert_eq!(blob.read(1..blob.size()).try_collect::<Vec<Bytes>>().await?, ["lob"]);

    let partner = Client::from_profile(cluster.path("partner.toml")).await?;
    let theirs: Bucket = partner.import_share(&bucket.share("partner").await?, "theirs").await?;
    assert!(theirs.is_read_only() && matches!(theirs.delete("b").await, Err(Error::ReadOnly)));

    let Epoch { number, servers, membership_service, committees, .. } =
        client.watch_epochs().try_next().await?.unwrap();
    assert_eq!((number, membership_service.len(), committees.len()), (2u64, 4, 0));
    let Server { name, address, zone, state, .. } = &servers[0];
    assert_eq!(
        (address, zone, state),
        (&cluster.address(name[1..].parse().unwrap()), &None, &ServerState::Active)
    );

    cluster.kill_all();
    let error = client
        .with_timeout(Duration::from_millis(100))
        .bucket("photos")?
        .get("b")
        .await
        .unwrap_err();
    assert!(error.is_unavailable() && !error.outcome_unknown());
    if let Error::NoQuorum { problems, .. } | Error::NotFresh { problems, .. } = error {
        assert!(
            problems
                .iter()
                .all(|ServerProblem { server, problem, .. }| !server.is_empty()
                    && !problem.is_empty())
        );
    }
    client.close().await;
    Ok(())
}
