"""One gateway that serves several keys and accounts, each under its own access key."""

import pytest

from harness import ACCESS_KEY, MIB, SECRET_KEY, connect, noise, refused

KEYS = {
    "writer": ["--bucket=backups", "--allow=write"],
    "reader": ["--bucket=backups", "--allow=read"],
    "leaked": [],
}


@pytest.fixture
def clients(blank):
    blank.create(settings=["epoch_min=100ms"])
    blank.admin("grant", "tenant", "--out", "tenant.toml")
    blank.admin("quota", "tenant", "4MiB")
    lines = [f"aws_access_key_id = {ACCESS_KEY}", f"aws_secret_access_key = {SECRET_KEY}"]
    for name, options in KEYS.items():
        blank.run("key", "create", name, "--out", f"{name}.toml", *options)
    for name in [*KEYS, "tenant"]:
        lines += [f"[{name}]", f"aws_access_key_id = {name}", lines[1]]
        lines.append(f"dbqs_profile = {name}.toml")
    (blank.folder / "credentials").write_text("\n".join(lines))
    endpoint = blank.gateway("gateway", "--credentials", "credentials")
    return {name: connect(endpoint, access=name) for name in [*KEYS, "tenant", ACCESS_KEY]}


def buckets(s3):
    return [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]


def test_each_access_key_has_the_rights_of_its_profile(blank, clients):
    owner, writer, reader = clients[ACCESS_KEY], clients["writer"], clients["reader"]
    for bucket in ["backups", "private"]:
        owner.create_bucket(Bucket=bucket)
    owner.create_multipart_upload(Bucket="private", Key="secret-name")

    name = {"Bucket": "backups", "Key": "k"}
    upload = {**name, "UploadId": writer.create_multipart_upload(**name)["UploadId"]}
    etag = writer.upload_part(**upload, PartNumber=1, Body=noise(MIB))["ETag"]
    parts = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
    writer.complete_multipart_upload(**upload, MultipartUpload=parts)
    writer.put_object(Bucket="backups", Key="small", Body=b"v", IfNoneMatch="*")
    assert reader.get_object(**name)["Body"].read() == noise(MIB)
    assert buckets(reader) == ["backups"]

    for forbidden in [
        lambda: writer.get_object(**name),
        lambda: writer.delete_object(**name),
        lambda: writer.put_object(Bucket="private", Key="k", Body=b"v"),
        lambda: reader.put_object(**name, Body=b"v"),
        lambda: reader.create_multipart_upload(**name),
        lambda: reader.put_object_tagging(**name, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]}),
        lambda: reader.list_multipart_uploads(Bucket="private"),
    ]:
        with refused("AccessDenied", 403):
            forbidden()

    blank.run("key", "retire", "leaked")
    with refused("AccessDenied", 403):
        clients["leaked"].get_object(**name)
    assert buckets(owner) == ["backups", "private"]


def test_another_account_has_its_own_buckets_and_its_quota(clients):
    owner, tenant = clients[ACCESS_KEY], clients["tenant"]
    owner.create_bucket(Bucket="ours")
    tenant.create_bucket(Bucket="theirs")
    assert (buckets(owner), buckets(tenant)) == (["ours"], ["theirs"])
    with refused("QuotaExceeded", 403):
        for number in range(8):
            tenant.put_object(Bucket="theirs", Key=str(number), Body=noise(MIB))
    tenant.delete_object(Bucket="theirs", Key="0")
