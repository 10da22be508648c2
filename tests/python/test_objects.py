import base64
import datetime
import hashlib
import json

import pytest

from harness import MIB, connect, noise, refused

ODD_KEYS = [
    "100%",
    "%2F",
    "a+b",
    "#?~",
    "a//b",
    "/lead",
    "../up",
    "a/../b",
    " pad ",
    "日本語/ü",
    "dir/",
    "<&>",
    "k" * 1024,
]


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def test_buckets_are_created_listed_and_deleted(s3, bucket):
    assert bucket in [it["Name"] for it in s3.list_buckets()["Buckets"]]
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    s3.put_object(Bucket=bucket, Key="k")
    with refused("BucketNotEmpty", 409):
        s3.delete_bucket(Bucket=bucket)
    s3.delete_object(Bucket=bucket, Key="k")
    s3.head_bucket(Bucket=bucket)
    with refused("NoSuchKey", 404):
        read(s3, bucket, "k")
    s3.delete_bucket(Bucket=bucket)
    for call in (s3.get_object, s3.put_object, s3.delete_object):
        with refused("NoSuchBucket", 404):
            call(Bucket=bucket, Key="k")
    with refused("NoSuchBucket", 404):
        s3.list_objects_v2(Bucket=bucket)
    with refused("InvalidBucketName", 400):
        s3.create_bucket(Bucket="Upper_Case")
    with refused("InvalidBucketName", 400):
        s3.list_objects_v2(Bucket=".s3")


def test_cli_and_every_gateway_see_the_same_objects(cluster, s3):
    cluster.run("put", "from-cli/k", stdin=noise(2 * MIB))
    other = connect(cluster.gateway("second"))
    assert read(other, "from-cli", "k") == noise(2 * MIB)
    s3.put_object(Bucket="from-cli", Key="k", Body=b"new", Metadata={"author": "me"})
    assert read(other, "from-cli", "k") == cluster.run("get", "from-cli/k") == b"new"
    assert json.loads(cluster.run("stat", "from-cli/k", "--json"))["metadata"]["author"] == "me"


@pytest.mark.parametrize("key", ODD_KEYS, ids=range(len(ODD_KEYS)))
def test_odd_key_round_trips(cluster, s3, bucket, key):
    for delete in (
        lambda: s3.delete_object(Bucket=bucket, Key=key),
        lambda: s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key}]}),
    ):
        s3.put_object(Bucket=bucket, Key=key, Body=b"value")
        assert s3.head_object(Bucket=bucket, Key=key)["ContentLength"] == 5
        for listing in (s3.list_objects, s3.list_objects_v2):
            assert [it["Key"] for it in listing(Bucket=bucket, Prefix=key[:2])["Contents"]] == [key]
        assert cluster.run("ls", bucket).decode() == f"{key}\n"
        s3.copy_object(
            Bucket=bucket,
            Key=key,
            CopySource={"Bucket": bucket, "Key": key},
            MetadataDirective="REPLACE",
        )
        assert read(s3, bucket, key) == b"value"
        delete()
        assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize("delimiter", ["", "/", "b+"])
def test_pages_of_any_size_equal_a_sorted_map(s3, bucket, delimiter):
    keys = ["a", "a/", "a/b", "a/b+c", "a0", "b+/x", "b+c", "c d/e", "gone/x", "é/1", "é/2", "z"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    s3.delete_object(Bucket=bucket, Key="gone/x")
    keys.remove("gone/x")
    rolled = {"".join(key.partition(delimiter)[:2]) if delimiter else key for key in keys}
    for operation, field in [
        ("list_objects", "Contents"),
        ("list_objects_v2", "Contents"),
        ("list_object_versions", "Versions"),
    ]:
        for size in (1, 2, 1000):
            seen = []
            for page in s3.get_paginator(operation).paginate(
                Bucket=bucket, Delimiter=delimiter, PaginationConfig={"PageSize": size}
            ):
                names = [it["Key"] for it in page.get(field, [])] + [
                    it["Prefix"] for it in page.get("CommonPrefixes", [])
                ]
                assert 0 < len(names) <= size
                seen += sorted(names, key=str.encode)
            assert seen == sorted(rolled, key=str.encode)
        empty = getattr(s3, operation)(Bucket=bucket, Delimiter=delimiter, MaxKeys=0)
        assert field not in empty and not empty["IsTruncated"]


def test_more_than_a_thousand_keys_take_two_pages(cluster, s3, bucket, tmp_path):
    for number in range(1100):
        (tmp_path / f"{number:04}").touch()
    cluster.run("put", "-r", bucket, str(tmp_path))
    pages = list(s3.get_paginator("list_objects_v2").paginate(Bucket=bucket))
    assert [it["Key"] for page in pages for it in page["Contents"]] == [
        f"{n:04}" for n in range(1100)
    ]
    assert [page["KeyCount"] for page in pages] == [1000, 100]


def test_headers_metadata_ranges_and_conditions(s3, bucket):
    body = noise(3 * MIB)
    headers = {
        "ContentType": "text/x; a=b",
        "CacheControl": "no-cache",
        "ContentEncoding": "gzip",
        "Metadata": {"a": "b c"},
    }
    etag = s3.put_object(Bucket=bucket, Key="k", Body=body, **headers)["ETag"]
    assert etag == f'"{hashlib.md5(body).hexdigest()}"'
    for call in (s3.get_object, s3.head_object):
        found = call(Bucket=bucket, Key="k")
        assert {name: found[name] for name in headers} == headers and found["ETag"] == etag
        assert call(Bucket=bucket, Key="k", ResponseContentType="a/b")["ContentType"] == "a/b"
        part = call(Bucket=bucket, Key="k", Range="bytes=1-2")
        assert (part["ResponseMetadata"]["HTTPStatusCode"], part["ContentRange"]) == (
            206,
            f"bytes 1-2/{3 * MIB}",
        )
    assert read(s3, bucket, "k", Range=f"bytes={MIB - 1}-{MIB}") == body[MIB - 1 : MIB + 1]
    assert read(s3, bucket, "k", Range="bytes=-5") == body[-5:]
    with refused("InvalidRange", 416):
        read(s3, bucket, "k", Range=f"bytes={3 * MIB}-")

    modified = found["LastModified"]
    earlier = modified - datetime.timedelta(seconds=1)
    assert (
        read(s3, bucket, "k", IfMatch=etag, IfUnmodifiedSince=earlier, IfModifiedSince=earlier)
        == body
    )
    for condition in ({"IfMatch": '"other"'}, {"IfUnmodifiedSince": earlier}):
        with refused("PreconditionFailed", 412):
            read(s3, bucket, "k", **condition)
    for condition in ({"IfNoneMatch": etag}, {"IfModifiedSince": modified}):
        with refused("304", 304):
            read(s3, bucket, "k", **condition)


def test_tags_and_copies(s3, bucket):
    def tags(key):
        return {
            it["Key"]: it["Value"] for it in s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]
        }

    etag = s3.put_object(
        Bucket=bucket, Key="k", Body=noise(2 * MIB), Tagging="a=1%262", Metadata={"m": "1"}
    )["ETag"]
    assert tags("k") == {"a": "1&2"}
    s3.put_object_tagging(
        Bucket=bucket, Key="k", Tagging={"TagSet": [{"Key": "b", "Value": "+ ü"}]}
    )
    copied = s3.copy_object(
        Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", CopySourceIfMatch=etag
    )
    assert copied["CopyObjectResult"]["ETag"] == etag
    s3.put_object(Bucket=bucket, Key="k")
    copy = s3.get_object(Bucket=bucket, Key="copy")
    assert (copy["Body"].read(), copy["Metadata"], copy["TagCount"]) == (
        noise(2 * MIB),
        {"m": "1"},
        1,
    )
    assert (tags("k"), tags("copy")) == ({}, {"b": "+ ü"})
    s3.delete_object_tagging(Bucket=bucket, Key="copy")
    assert tags("copy") == {}
    with refused("PreconditionFailed", 412):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", CopySourceIfMatch=etag)
    with refused("InvalidTag", 400):
        s3.put_object(Bucket=bucket, Key="k", Tagging="a=1&a=2")


@pytest.mark.parametrize("algorithm", ["CRC32", "SHA1", "SHA256"])
def test_checksum_is_checked_and_kept(s3, bucket, algorithm):
    field = f"Checksum{algorithm}"
    checksum = s3.put_object(Bucket=bucket, Key="k", Body=b"first", ChecksumAlgorithm=algorithm)[
        field
    ]
    with refused("BadDigest", 400):
        s3.put_object(Bucket=bucket, Key="k", Body=b"other", **{field: checksum})
    with refused("BadDigest", 400):
        s3.put_object(
            Bucket=bucket, Key="k", Body=b"other", ContentMD5=base64.b64encode(bytes(16)).decode()
        )
    found = s3.get_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (found["Body"].read(), found[field]) == (b"first", checksum)


def test_what_cannot_be_honoured_is_refused(s3, bucket):
    for options in (
        {"IfNoneMatch": '"x"'},
        {"ACL": "public-read-write"},
        {"GrantRead": "id=x"},
        {"ServerSideEncryption": "aws:kms"},
        {"StorageClass": "GLACIER"},
        {"WebsiteRedirectLocation": "/elsewhere"},
    ):
        with refused("NotImplemented", 501):
            s3.put_object(Bucket=bucket, Key="k", **options)
    for call in (
        lambda: s3.put_bucket_logging(Bucket=bucket, BucketLoggingStatus={}),
        lambda: s3.delete_bucket_website(Bucket=bucket),
        lambda: s3.put_bucket_acl(Bucket=bucket, ACL="authenticated-read"),
    ):
        with refused("NotImplemented", 501):
            call()
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
