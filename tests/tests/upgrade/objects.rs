//! One object of every kind, stored by whichever build the cluster's commands use.

use std::process::Command;

use dbqs_tests::{Cluster, Process, command, noise, run, wait_until};

const MIB: usize = 1 << 20;

fn records() -> [(&'static str, Vec<u8>); 5] {
    [
        ("docs/empty", Vec::new()),
        ("docs/large", noise(1, 3 * MIB + 1)),
        ("docs/medium", noise(2, 200_000)),
        ("docs/small", b"second version".into()),
        ("docs/ünï/cödé", b"any script".into()),
    ]
}

fn blobs() -> [Vec<u8>; 2] {
    [b"a small blob".into(), noise(3, 2 * MIB + 1)]
}

struct Gateway {
    url: String,
    _process: Process,
}

impl Gateway {
    fn start(cluster: &Cluster) -> Self {
        let mut command = command(&cluster.binary, cluster.root());
        command.args(["s3", "--listen", "127.0.0.1:0", "--until-stdin-closes"]);
        command.env("DBQS_PROFILE", cluster.profile());
        command.envs([("DBQS_S3_ACCESS_KEY", "access"), ("DBQS_S3_SECRET_KEY", "a-secret")]);
        let log = cluster.path(&format!("gateway-{:x}.log", rand::random::<u32>()));
        let process = Process::spawn(&mut command, log);
        let url = || Some(process.log().split_once("S3 at ")?.1.split_once('\n')?.0.to_owned());
        wait_until("the gateway listens", || url().is_some());
        Self { url: url().unwrap(), _process: process }
    }

    fn request(&self, method: &str, path: &str, options: &[&str], body: &[u8]) -> String {
        let mut curl = Command::new("curl");
        curl.args([
            "--fail-with-body",
            "--silent",
            "--show-error",
            "--noproxy",
            "*",
            "--max-time",
            "90",
        ]);
        curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", "access:a-secret"]);
        curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "--include"]);
        curl.args(["--request", method, &format!("{}/{path}", self.url)]).args(options);
        if !body.is_empty() {
            curl.args(["--header", "content-type: text/plain", "--data-binary", "@-"]);
        }
        run(&mut curl, body).text()
    }
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    text.split_once(before).and_then(|it| it.1.split_once(after)).expect(text).0
}

/// A multipart upload with its one part.
struct Multipart {
    path: String,
    etag: String,
}

impl Multipart {
    fn begin(s3: &Gateway, object: &str) -> Self {
        let created = s3.request("POST", &format!("{object}?uploads="), &[], b"");
        let id = between(&created, "<UploadId>", "</UploadId>");
        let part = s3.request(
            "PUT",
            &format!("{object}?partNumber=1&uploadId={id}"),
            &[],
            b"the only part",
        );
        Self {
            path: format!("{object}?uploadId={id}"),
            etag: between(&part, "etag: ", "\r").into(),
        }
    }

    fn complete(&self, s3: &Gateway) {
        let part = format!("<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>", self.etag);
        let body = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
        assert!(
            s3.request("POST", &self.path, &[], body.as_bytes())
                .contains("<CompleteMultipartUploadResult")
        );
    }
}

pub struct Stored {
    blob_ids: [String; 2],
    /// What `stat` said of each record.
    described: Vec<serde_json::Value>,
    unfinished: Multipart,
}

fn describe(cluster: &Cluster) -> Vec<serde_json::Value> {
    records().iter().map(|(name, _)| cluster.run(&format!("stat {name} --json")).json()).collect()
}

impl Stored {
    pub fn store(cluster: &Cluster) -> Self {
        cluster.put("docs/small", b"first version");
        cluster.put("docs/deleted", &noise(4, 2 * MIB));
        cluster.run("rm docs/deleted").ok();
        records().iter().for_each(|(name, value)| cluster.put(name, value));
        let blob_ids =
            blobs().map(|blob| cluster.run_with(&["blob", "put"], &blob).text().trim().into());

        cluster.admin("grant partner --out partner.toml").ok();
        let token = cluster.run("share docs --with partner").text();
        cluster
            .run(&format!("share --import {} --as theirs --profile partner.toml", token.trim()))
            .ok();

        let s3 = Gateway::start(cluster);
        s3.request("PUT", "archive", &[], b"");
        s3.request(
            "PUT",
            "archive/whole",
            &["--header", "x-amz-meta-colour: grey", "--header", "x-amz-tagging: keep=yes"],
            b"by S3",
        );
        Multipart::begin(&s3, "archive/parts").complete(&s3);
        let unfinished = Multipart::begin(&s3, "archive/unfinished");
        Self { blob_ids, described: describe(cluster), unfinished }
    }

    pub fn assert_whole(&self, cluster: &Cluster) {
        for (name, value) in records() {
            assert!(cluster.get(name) == value, "{name}");
        }
        assert_eq!(cluster.run("ls docs").text(), "empty\nlarge\nmedium\nsmall\nünï/cödé\n");
        assert_eq!(cluster.run("get docs/deleted").code, 3);
        for (now, then) in describe(cluster).iter().zip(&self.described) {
            assert!(
                then.as_object().unwrap().iter().all(|(field, value)| now[field] == *value),
                "{now} {then}"
            );
        }
        for (id, blob) in self.blob_ids.iter().zip(blobs()) {
            assert!(cluster.run(&format!("blob get {id}")).ok() == blob);
        }
        assert_eq!(cluster.run("get theirs/small --profile partner.toml").ok(), b"second version");

        let s3 = Gateway::start(cluster);
        let whole = s3.request("GET", "archive/whole", &[], b"");
        assert!(whole.contains("x-amz-meta-colour: grey") && whole.ends_with("by S3"), "{whole}");
        assert!(s3.request("GET", "archive/whole?tagging=", &[], b"").contains("<Key>keep</Key>"));
        assert!(s3.request("GET", "archive/parts", &[], b"").ends_with("the only part"));
    }

    /// Completes the upload that was begun with the rest.
    pub fn finish_upload(&self, cluster: &Cluster) {
        self.unfinished.complete(&Gateway::start(cluster));
        assert_eq!(cluster.get("archive/unfinished"), b"the only part");
    }
}
