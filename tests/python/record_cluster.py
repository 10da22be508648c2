"""record_cluster.py ARCHIVE: makes the stored cluster that pins a format."""

import json
import pathlib
import subprocess
import sys
import tempfile

from harness import MIB, Cluster, connect, wait_until


def fill_level_2(cluster: Cluster) -> None:
    cluster.run("put", "large/coded", stdin=b"0123456789" * 10_000)
    cluster.run("put", "state/lock", "--if-absent", stdin=b"held")
    cluster.run("bucket", "set", "kept", "versioning=on")
    cluster.run("key", "create", "backup", "--bucket", "kept", "--out", "backup.toml")
    cluster.run("key", "create", "stolen", "--out", "stolen.toml")
    cluster.run("put", "kept/file", "--lock", "90y", stdin=b"locked")
    cluster.run("put", "kept/file", stdin=b"removed")
    removed = json.loads(cluster.run("stat", "kept/file", "--json"))["version"]
    cluster.run("put", "kept/file", "--profile", "stolen.toml", stdin=b"by a retired key")
    cluster.run("rm", "kept/file", "--version", removed)
    cluster.run("rm", "kept/file")
    cluster.run("put", "kept/backup", "--profile", "backup.toml", stdin=b"by a narrow key")
    cluster.run("key", "retire", "stolen")
    cluster.admin("quota", "first", "1GiB")


def fill(cluster: Cluster) -> None:
    values = [
        ("small", b"first version"),
        ("small", b"second version"),
        ("empty", b""),
        ("long", b"0123456789" * 300),
        ("ünï/cödé ?", b"any script"),
        ("deleted", b"gone"),
    ]
    for key, value in values:
        cluster.run("put", f"docs/{key}", stdin=value)
    cluster.run("rm", "docs/deleted")
    (cluster.folder / "blob-id").write_bytes(cluster.run("blob", "put", stdin=bytes(MIB + 1)))

    fill_level_2(cluster)

    # A fifth server joins, so that the archive also has data that was handed over.
    cluster.admin("add", "n5", "--address", cluster.address(5), "--out", "cluster/n5")
    cluster.start("n5")
    wait_until(lambda: cluster.run("status").count(b" ok\n") == 5)

    # A clean stop writes the index, so that later builds meet its tables too.
    for server in ("n1", "n2", "n3"):
        cluster.processes.pop(server).communicate()
        cluster.start(server)

    cluster.admin("grant", "partner", "--out", "partner.toml")
    token = cluster.run("share", "docs", "--with", "partner").decode().strip()
    cluster.run("share", "--import", token, "--as", "theirs", "--profile", "partner.toml")

    s3 = connect(cluster.gateway("gateway"))
    s3.create_bucket(Bucket="archive")
    s3.create_bucket(Bucket="unused")
    s3.put_bucket_tagging(Bucket="archive", Tagging={"TagSet": [{"Key": "site", "Value": "north"}]})
    whole = {"Bucket": "archive", "Key": "whole"}
    s3.put_object(**whole, Body=b"by S3", ContentType="text/plain", Metadata={"colour": "grey"})
    s3.put_object_tagging(**whole, Tagging={"TagSet": [{"Key": "keep", "Value": "yes"}]})
    upload = {"Bucket": "archive", "Key": "parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    tag = s3.upload_part(**upload, PartNumber=1, Body=b"the only part")["ETag"]
    parts = {"Parts": [{"PartNumber": 1, "ETag": tag}]}
    s3.complete_multipart_upload(**upload, MultipartUpload=parts)
    cluster.admin("set", "move_every=0")
    wait_until(lambda: cluster.run("status").count(b" ok\n") == 5)


def main(archive: pathlib.Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        cluster = Cluster(pathlib.Path(name), base=7390)
        try:
            cluster.create(["north", "east", "south", "west"], ["epoch_min=0s", "move_every=1"])
            fill(cluster)
        finally:
            cluster.stop()
        options = ["--sparse", "--owner=0", "--group=0", "--numeric-owner", "--exclude=./*.log"]
        # Spare files only reserve disk space. They do not compress, and a server makes them again.
        options.append("--exclude=spare-*")
        subprocess.run(["tar", "-czf", archive, *options, "-C", name, "."], check=True)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
