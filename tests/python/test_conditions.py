"""Conditional writes and deletes, through two gateways."""

import concurrent.futures
import datetime
import os
import subprocess

import botocore.exceptions
import pytest

from harness import ACCESS_KEY, MIB, SECRET_KEY, connect, noise, refused, wait_until


@pytest.fixture(scope="module")
def endpoints(cluster, endpoint):
    yield [endpoint, cluster.gateway("second")]
    cluster.kill("second")


@pytest.fixture(scope="module")
def gateways(endpoints):
    return [connect(it) for it in endpoints]


def code_of(call):
    try:
        call()
    except botocore.exceptions.ClientError as error:
        return error.response["Error"]["Code"]
    return "OK"


def race(calls):
    with concurrent.futures.ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(code_of, calls))


def body_of(s3, bucket):
    return s3.get_object(Bucket=bucket, Key="k")["Body"].read()


def upload_of(s3, bucket, body):
    """The arguments that complete a new upload of one part."""
    upload = {"Bucket": bucket, "Key": "k"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=body)["ETag"]}
    return upload, {"MultipartUpload": {"Parts": [part]}}


def prepare(kind, s3, bucket, body):
    """A call that writes `body` to the key, and takes the conditions."""
    if kind == "put":
        return lambda **it: s3.put_object(Bucket=bucket, Key="k", Body=body, **it)
    if kind == "copy":
        source = {"Bucket": bucket, "Key": f"source-{hash(body)}"}
        s3.put_object(**source, Body=body)
        return lambda **it: s3.copy_object(Bucket=bucket, Key="k", CopySource=source, **it)
    upload, parts = upload_of(s3, bucket, body)
    return lambda **it: s3.complete_multipart_upload(**upload, **parts, **it)


@pytest.mark.parametrize("kind", ["put", "copy", "complete"])
def test_write_happens_only_if_its_condition_holds(s3, bucket, kind):
    first, second, third = (prepare(kind, s3, bucket, it) for it in (b"1", b"2", b"3"))
    for etag in ('"x"', "*"):
        with refused("NoSuchKey", 404):
            first(IfMatch=etag)
    first(IfNoneMatch="*")
    etag = s3.head_object(Bucket=bucket, Key="k")["ETag"]
    for condition in (
        {"IfNoneMatch": "*"},
        {"IfMatch": '"x"'},
        {"IfMatch": etag, "IfNoneMatch": "*"},
    ):
        with refused("PreconditionFailed", 412):
            second(**condition)
    assert body_of(s3, bucket) == b"1"
    second(IfMatch=etag)
    with refused("PreconditionFailed", 412):
        third(IfMatch=etag)
    s3.delete_object(Bucket=bucket, Key="k", IfMatch="*")
    third(IfNoneMatch="*")
    assert body_of(s3, bucket) == b"3"


@pytest.mark.parametrize(
    ("kind", "size"), [("put", 10), ("put", 2 * MIB), ("copy", 10), ("complete", 10)]
)
def test_one_of_many_racing_writes_succeeds(gateways, bucket, kind, size):
    condition = {"IfNoneMatch": "*"}
    for round_number in range(3):
        bodies = [noise(size, 10 * round_number + it) for it in range(6)]
        writes = [prepare(kind, gateways[at % 2], bucket, it) for at, it in enumerate(bodies)]
        codes = race([lambda write=write, it=condition: write(**it) for write in writes])
        assert sorted(codes) == ["OK"] + ["PreconditionFailed"] * 5
        assert body_of(gateways[0], bucket) == bodies[codes.index("OK")]
        condition = {"IfMatch": gateways[0].head_object(Bucket=bucket, Key="k")["ETag"]}
    for upload in gateways[0].list_multipart_uploads(Bucket=bucket).get("Uploads", []):
        gateways[1].abort_multipart_upload(Bucket=bucket, Key="k", UploadId=upload["UploadId"])


def test_etag_is_tested_on_the_version_that_is_replaced(gateways, bucket):
    """Writes of the same bytes keep the ETag, so none fails, although the version changes."""
    etag = gateways[0].put_object(Bucket=bucket, Key="k", Body=b"same")["ETag"]
    writes = [prepare("put", it, bucket, b"same") for it in gateways * 3]
    assert race([lambda write=write: write(IfMatch=etag) for write in writes]) == ["OK"] * 6


def test_delete_happens_only_if_its_conditions_hold(s3, bucket):
    def put(key):
        s3.put_object(Bucket=bucket, Key=key, Body=b"value")
        return s3.head_object(Bucket=bucket, Key=key)

    head = put("k")
    later = head["LastModified"] + datetime.timedelta(seconds=1)
    right = {
        "IfMatch": head["ETag"],
        "IfMatchSize": 5,
        "IfMatchLastModifiedTime": head["LastModified"],
    }
    for wrong in ({"IfMatch": '"x"'}, {"IfMatchSize": 4}, {"IfMatchLastModifiedTime": later}):
        with refused("PreconditionFailed", 412):
            s3.delete_object(Bucket=bucket, Key="k", **{**right, **wrong})
    s3.delete_object(Bucket=bucket, Key="k", **right)
    with refused("NoSuchKey", 404):
        s3.delete_object(Bucket=bucket, Key="k", IfMatch=head["ETag"])
    s3.delete_object(Bucket=bucket, Key="k", IfMatchSize=5)

    heads = {key: put(key) for key in "abcde"}
    objects = [
        {
            "Key": "a",
            "ETag": head["ETag"],
            "Size": 5,
            "LastModifiedTime": heads["a"]["LastModified"],
        },
        {"Key": "b", "ETag": '"x"'},
        {"Key": "c", "Size": 4},
        {"Key": "d", "LastModifiedTime": later + datetime.timedelta(days=1)},
        {"Key": "e"},
        {"Key": "f", "ETag": "*"},
    ]
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    assert [it["Key"] for it in result["Deleted"]] == ["a", "e"]
    assert [it["Code"] for it in result["Errors"]] == ["PreconditionFailed"] * 3 + ["NoSuchKey"]
    assert [it["Key"] for it in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["b", "c", "d"]


def test_upload_is_completed_or_aborted_and_never_both(gateways, bucket):
    first, second = gateways
    for number in range(20):
        body = str(number).encode()
        upload, parts = upload_of(first, bucket, body)

        def complete(upload=upload, parts=parts):
            first.complete_multipart_upload(**upload, **parts)

        def abort(upload=upload, number=number):
            # Later each time, so that it meets the completion at every stage.
            for _ in range(number // 4):
                second.head_bucket(Bucket=bucket)
            second.abort_multipart_upload(**upload)

        completed, aborted = race([complete, abort])
        is_there = code_of(lambda: first.head_object(Bucket=bucket, Key="k")) == "OK"
        assert (completed == "OK") == is_there == (aborted != "OK"), (completed, aborted)
        assert "Uploads" not in first.list_multipart_uploads(Bucket=bucket)
        first.delete_object(Bucket=bucket, Key="k")


def test_completion_that_is_sent_twice_at_once_succeeds_twice(gateways, bucket):
    upload, parts = upload_of(gateways[0], bucket, b"value")
    calls = [
        lambda s3=s3: s3.complete_multipart_upload(**upload, **parts, IfNoneMatch="*")
        for s3 in gateways
    ]
    assert race(calls) == ["OK", "OK"]
    assert body_of(gateways[0], bucket) == b"value"


CONFIGURATION = """
terraform {
  backend "s3" {
    bucket                      = "%s"
    key                         = "state"
    region                      = "us-east-1"
    endpoints                   = { s3 = "%s" }
    encrypt                     = true
    use_lockfile                = true
    use_path_style              = true
    skip_credentials_validation = true
    skip_requesting_account_id  = true
    skip_metadata_api_check     = true
  }
}

resource "terraform_data" "work" {
  provisioner "local-exec" {
    command = "touch began; for _ in $(seq 900); do test -e ../go && break; sleep 0.1; done"
  }
}
"""


def test_opentofu_lets_one_of_two_runs_proceed(s3, endpoints, bucket, tmp_path):
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path),
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_EC2_METADATA_DISABLED": "true",
    }

    def tofu(folder, *arguments):
        command = ["tofu", *arguments, "-no-color", "-input=false"]
        return subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def succeeds(process):
        output = process.communicate(timeout=120)[0]
        assert process.returncode == 0, output

    folders = [tmp_path / "a", tmp_path / "b"]
    for folder, endpoint in zip(folders, endpoints, strict=True):
        folder.mkdir()
        (folder / "main.tf").write_text(CONFIGURATION % (bucket, endpoint))
        succeeds(tofu(folder, "init"))
    runs = [tofu(folder, "apply", "-auto-approve") for folder in folders]
    try:
        loser = wait_until(lambda: next((it for it in runs if it.poll() is not None), None))
    finally:
        (tmp_path / "go").touch()
    output = loser.communicate()[0]
    assert loser.returncode == 1 and "Error acquiring the state lock" in output, output
    assert "PreconditionFailed" in output
    succeeds(next(it for it in runs if it is not loser))
    assert [(it / "began").exists() for it in folders] == [it is not loser for it in runs]
    assert [it["Key"] for it in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["state"]
    succeeds(tofu(folders[runs.index(loser)], "plan", "-detailed-exitcode"))
