"""Versioning, Object Lock and lifecycle rules."""

import datetime
import uuid

import pytest

from harness import MIB, noise, refused


def in_days(days):
    now = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
    return now + datetime.timedelta(days=days)


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def version_ids(s3, bucket):
    pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=1)
    kinds = ("Versions", "DeleteMarkers")
    return [it["VersionId"] for page in pages for kind in kinds for it in page.get(kind, [])]


@pytest.fixture
def locking(s3):
    name = f"b{uuid.uuid4().hex}"
    s3.create_bucket(Bucket=name, ObjectLockEnabledForBucket=True)
    return name


def test_versions_markers_and_the_null_version(s3, bucket):
    key = {"Bucket": bucket, "Key": "k"}
    etag = s3.put_object(**key, Body=noise(2 * MIB), Tagging="a=1")["ETag"]
    set_versioning(s3, bucket, "Enabled")
    second = s3.put_object(**key, Body=b"second")["VersionId"]
    marker = s3.delete_object(**key)["VersionId"]
    assert version_ids(s3, bucket) == [marker, second, "null"]
    with refused("NoSuchKey", 404):
        s3.get_object(**key)
    with refused("MethodNotAllowed", 405):
        s3.get_object(**key, VersionId=marker)
    with refused("BucketNotEmpty", 409):
        s3.delete_bucket(Bucket=bucket)

    s3.put_object_tagging(**key, VersionId=second, Tagging={"TagSet": [{"Key": "b", "Value": ""}]})
    null = s3.get_object(**key, VersionId="null")
    assert (null["Body"].read(), null["ETag"], null["TagCount"]) == (noise(2 * MIB), etag, 1)
    assert s3.delete_object(**key, VersionId=marker)["DeleteMarker"]
    assert s3.get_object_tagging(**key)["TagSet"] == [{"Key": "b", "Value": ""}]
    copy = s3.copy_object(**key, CopySource={**key, "VersionId": "null"})["VersionId"]

    set_versioning(s3, bucket, "Suspended")
    s3.put_object(**key, Body=b"suspended")
    assert version_ids(s3, bucket) == ["null", copy, second]
    objects = [{"Key": "k", "VersionId": it} for it in ("null", copy, second)]
    assert "Errors" not in s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)


def test_compliance_is_the_servers_lock(s3, cluster, locking):
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 2}}
    configuration = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    s3.put_object_lock_configuration(Bucket=locking, ObjectLockConfiguration=configuration)
    assert b"2d" in cluster.run("bucket", "show", locking)
    key = {"Bucket": locking, "Key": "k"}
    upload = {**key, "UploadId": s3.create_multipart_upload(**key)["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}]
    done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    version = {**key, "VersionId": done["VersionId"], "BypassGovernanceRetention": True}
    assert b"locked until" in cluster.run("ls", locking, "--versions")

    later = in_days(3)
    s3.put_object_retention(**version, Retention={"Mode": "COMPLIANCE", "RetainUntilDate": later})
    assert s3.head_object(**key)["ObjectLockRetainUntilDate"] == later
    for mode, days in [("COMPLIANCE", 2), ("GOVERNANCE", 9)]:
        retention = {"Mode": mode, "RetainUntilDate": in_days(days)}
        with refused("AccessDenied", 403):
            s3.put_object_retention(**version, Retention=retention)
    with refused("AccessDenied", 403):
        s3.delete_object(**version)
    with refused("InvalidBucketState", 409):
        set_versioning(s3, locking, "Suspended")


def test_governance_and_holds_can_be_lifted(s3, bucket, locking):
    retained = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": in_days(1)}
    with refused("InvalidRequest", 400):
        s3.put_object(Bucket=bucket, Key="k", **retained)
    key = {"Bucket": locking, "Key": "k"}
    version = {**key, "VersionId": s3.put_object(**key, **retained)["VersionId"]}
    with refused("AccessDenied", 403):
        s3.delete_object(**version)
    s3.put_object_legal_hold(**version, LegalHold={"Status": "ON"})
    with refused("AccessDenied", 403):
        s3.delete_object(**version, BypassGovernanceRetention=True)
    s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
    s3.delete_object(**version, BypassGovernanceRetention=True)
    assert version_ids(s3, locking) == []


def test_lifecycle_rules_fall_due_and_spare_what_is_held(s3, cluster, locking):
    def due(*options):
        return sorted(cluster.run("lifecycle", locking, *options).decode().splitlines())

    def put(key, **options):
        return s3.put_object(Bucket=locking, Key=key, **options)

    actions: dict[str, dict] = {
        "logs/": {"Expiration": {"Days": 5}},
        "past/": {"Expiration": {"Date": "2020-01-01T00:00:00Z"}},
        "lone/": {"Expiration": {"ExpiredObjectDeleteMarker": True}},
        "old/": {
            "NoncurrentVersionExpiration": {"NoncurrentDays": 1, "NewerNoncurrentVersions": 1}
        },
        "parts/": {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}},
    }
    rules = [
        {"ID": prefix[:-1], "Status": "Enabled", "Filter": {"Prefix": prefix}, **action}
        for prefix, action in actions.items()
    ]
    s3.put_bucket_lifecycle_configuration(Bucket=locking, LifecycleConfiguration={"Rules": rules})
    assert s3.get_bucket_lifecycle_configuration(Bucket=locking)["Rules"][0] == rules[0]
    assert 'rule-id="logs"' in put("logs/a")["Expiration"]
    put("past/a")
    put("old/held", ObjectLockLegalHoldStatus="ON")
    put("old/locked", ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=in_days(30))
    put("old/free")
    for key in ["old/held", "old/locked", "old/free"] * 2:
        put(key)
    s3.delete_object(Bucket=locking, Key="lone/a")
    s3.create_multipart_upload(Bucket=locking, Key="parts/a")

    now = ["expire past/a", "remove lone/a"]
    soon = ["abort  parts/a", *now, "remove old/free"]
    assert due("--dry-run", "--at", in_days(3).isoformat()) == soon
    assert due("--dry-run", "--at", in_days(7).isoformat()) == sorted([*soon, "expire logs/a"])
    assert due() == now
    assert due() == []
    with refused("NoSuchKey", 404):
        s3.get_object(Bucket=locking, Key="past/a")

    transition = {"Status": "Enabled", "Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}
    with refused("NotImplemented", 501):
        s3.put_bucket_lifecycle_configuration(
            Bucket=locking, LifecycleConfiguration={"Rules": [transition]}
        )
