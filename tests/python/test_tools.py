"""The tools that people use, on a real folder tree, with a server killed midway."""

import concurrent.futures
import json
import os
import pathlib
import shutil
import subprocess

import pytest

from harness import ACCESS_KEY, MIB, SECRET_KEY, noise, wait_until

REPOSITORY = pathlib.Path(__file__).parents[2]


@pytest.fixture
def tree(tmp_path):
    tree = tmp_path / "tree"
    shutil.copytree(REPOSITORY / "crates", tree)
    (tree / "empty").touch()
    (tree / "a b+c%ü.bin").write_bytes(noise(60 * MIB))
    return tree


@pytest.fixture
def run(endpoint, tmp_path):
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path),
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "RESTIC_PASSWORD": "test",
        "RCLONE_CONFIG_DBQS_TYPE": "s3",
        "RCLONE_CONFIG_DBQS_PROVIDER": "Other",
        "RCLONE_CONFIG_DBQS_ENDPOINT": endpoint,
        "RCLONE_CONFIG_DBQS_ACCESS_KEY_ID": ACCESS_KEY,
        "RCLONE_CONFIG_DBQS_SECRET_ACCESS_KEY": SECRET_KEY,
    }
    return lambda *command: subprocess.check_output(
        command, env=environment, cwd=tmp_path, timeout=300
    )


@pytest.fixture
def killing_a_server(cluster):
    def stored():
        servers = json.loads(cluster.run("status", "--json"))["servers"]
        return next(it for it in servers if it["name"] == "n2")["stored"]["bytes"]

    def during(work):
        lowest = stored()

        def has_begun():
            nonlocal lowest
            now = stored()
            lowest = min(lowest, now)
            return now > lowest + MIB

        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            working = pool.submit(work)
            wait_until(lambda: working.done() or has_begun())
            cluster.kill("n2")
            was_midway = not working.done()
            working.result()
            assert was_midway

    yield during
    cluster.start("n2")


def contents(folder):
    return {
        path.relative_to(folder): hash(path.read_bytes())
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_boto3(s3, bucket, tree, tmp_path, killing_a_server):
    def upload():
        for path in contents(tree):
            s3.upload_file(str(tree / path), bucket, str(path))

    killing_a_server(upload)
    for page in s3.get_paginator("list_objects_v2").paginate(Bucket=bucket):
        for listed in page["Contents"]:
            path = tmp_path / "copy" / listed["Key"]
            path.parent.mkdir(parents=True, exist_ok=True)
            s3.download_file(bucket, listed["Key"], str(path))
    assert contents(tmp_path / "copy") == contents(tree)


def test_aws_cli(run, endpoint, bucket, tree, tmp_path, killing_a_server):
    def aws(*arguments):
        return run("aws", "--endpoint-url", endpoint, "s3", *arguments)

    killing_a_server(lambda: aws("sync", "tree", f"s3://{bucket}"))
    assert aws("sync", "tree", f"s3://{bucket}") == b""
    aws("mv", f"s3://{bucket}/a b+c%ü.bin", f"s3://{bucket}/moved")
    (tree / "a b+c%ü.bin").rename(tree / "moved")
    aws("sync", f"s3://{bucket}", "copy")
    assert contents(tmp_path / "copy") == contents(tree)
    aws("rb", "--force", f"s3://{bucket}")
    assert bucket.encode() not in aws("ls")


def test_rclone(run, s3, bucket, tree, killing_a_server):
    once = ["--retries", "1", "--s3-upload-cutoff", "10M"]
    killing_a_server(lambda: run("rclone", "copy", *once, "tree", f"dbqs:{bucket}"))
    run("rclone", "check", "tree", f"dbqs:{bucket}")
    run("rclone", "check", "--download", "tree", f"dbqs:{bucket}")
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == len(contents(tree))


def test_restic(run, endpoint, bucket, tree, tmp_path, killing_a_server):
    def restic(*arguments):
        return run("restic", "--no-cache", "--repo", f"s3:{endpoint}/{bucket}", *arguments)

    restic("init")
    killing_a_server(lambda: restic("backup", "tree"))
    (tree / "a b+c%ü.bin").write_bytes(noise(MIB, 1))
    restic("backup", "tree")
    restic("forget", "--keep-last", "1")
    restic("prune")
    restic("check", "--read-data")
    restic("restore", "latest", "--target", "copy")
    assert contents(tmp_path / "copy/tree") == contents(tree)
