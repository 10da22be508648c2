"""Who gets in: signatures of both versions, in headers, URLs and chunks."""

import email.utils
import time
import urllib.parse

import boto3
import botocore.config
import pytest

from harness import ACCESS_KEY, MIB, SECRET_KEY, connect, noise, refused
from raw import (
    SIGNED,
    SIGNED_TRAILER,
    UNSIGNED_TRAILER,
    Request,
    chunked,
    code_of,
    crc32,
    send,
    sha256,
    sign_v2,
)


@pytest.mark.parametrize("mode", [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER])
@pytest.mark.parametrize("size", [0, 70_000, 2 * MIB + 1])
def test_aws_chunked_body_is_stored_exactly(endpoint, s3, bucket, mode, size):
    request, frames = chunked(endpoint, bucket, mode, noise(size), crc32(noise(size)))
    assert request.send(b"".join(frames)) == (200, b"")
    found = s3.get_object(Bucket=bucket, Key="k")
    assert found["Body"].read() == noise(size) and "ContentEncoding" not in found


@pytest.mark.parametrize("mode", [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER])
def test_damaged_aws_chunked_body_stores_nothing(endpoint, s3, bucket, mode):
    data = b"x" * 70_000
    request, frames = chunked(endpoint, bucket, mode, data, crc32(data))
    bodies = [[frames[0], frames[1].replace(b"xx", b"xy", 1), *frames[2:]], frames[:1]]
    if mode != SIGNED:
        bodies.append([*frames[:-1], b"\r\n"])
        wrong, wrong_frames = chunked(endpoint, bucket, mode, data, "AAAAAA==")
        assert b"BadDigest" in wrong.send(b"".join(wrong_frames))[1]
    for body in bodies:
        assert request.send(b"".join(body))[0] in (400, 403)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_body_must_match_its_signed_hash(endpoint, s3, bucket):
    status, body = Request(endpoint, "PUT", f"/{bucket}/k", sha256(b"signed"), {}).send(b"forged")
    assert status == 400 and b"XAmzContentSHA256Mismatch" in body
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize("name, checksum", [("crc32c", "4waSgw=="), ("crc64nvme", "rosUhgp5mIg=")])
def test_check_values_of_the_other_crcs(endpoint, bucket, name, checksum):
    request = Request(
        endpoint, "PUT", f"/{bucket}/k", "UNSIGNED-PAYLOAD", {f"x-amz-checksum-{name}": checksum}
    )
    assert [request.send(body)[0] for body in (b"123456789", b"123456780")] == [200, 400]


def test_batch_delete_takes_crc32_without_md5_and_refuses_a_bad_one(endpoint, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    body = b"<Delete><Object><Key>k</Key></Object></Delete>"
    for checksum, status, left in [("AAAAAA==", 400, 1), (crc32(body), 200, 0)]:
        request = Request(
            endpoint, "POST", f"/{bucket}?delete=", sha256(body), {"x-amz-checksum-crc32": checksum}
        )
        assert request.send(body)[0] == status
        assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == left


def test_only_signed_requests_get_in(endpoint, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"value")
    for method, target in [("GET", "/"), ("GET", f"/{bucket}/k"), ("PUT", f"/{bucket}/k")]:
        assert send(endpoint, method, target, {})[0] == 403
    with refused("SignatureDoesNotMatch", 403):
        connect(endpoint, secret="wrong").list_buckets()


def test_presigned_url_does_what_it_says_and_no_more(endpoint, s3, bucket):
    def presign(operation, key):
        return s3.generate_presigned_url(operation, {"Bucket": bucket, "Key": key}).removeprefix(
            endpoint
        )

    s3.put_object(Bucket=bucket, Key="private", Body=b"secret")
    assert send(endpoint, "PUT", presign("put_object", "k"), {}, b"value")[0] == 200
    assert (
        send(
            endpoint, "PUT", presign("put_object", "k"), {"x-amz-copy-source": f"{bucket}/private"}
        )[0]
        == 403
    )
    assert send(endpoint, "GET", presign("get_object", "k"), {}) == (200, b"value")
    assert (
        send(endpoint, "GET", presign("get_object", "k").replace("/k?", "/private?"), {})[0] == 403
    )


@pytest.mark.parametrize(
    "query", ["encryption=", "renameObject=", "uploadId=1", "x-amz-copy-source=b"]
)
def test_unknown_request_is_not_taken_for_a_put(endpoint, s3, bucket, query):
    s3.put_object(Bucket=bucket, Key="k", Body=b"value")
    assert Request(endpoint, "PUT", f"/{bucket}/k?{query}", sha256(b""), {}).send()[0] == 501
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"value"


def test_host_names_the_bucket(endpoint, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"value")
    for host, path in [
        (f"{bucket}.s3.test:9", "/k"),
        (f"{bucket}.localhost", "/k"),
        ("s3.test", f"/{bucket}/k"),
    ]:
        assert Request(endpoint, "GET", path, sha256(b""), {"host": host}).send() == (200, b"value")


def presigned(client, operation, seconds=60, **parameters):
    url = client.generate_presigned_url(operation, parameters, ExpiresIn=seconds)
    return url.removeprefix(client.meta.endpoint_url)


@pytest.fixture(scope="module")
def v2(endpoint):
    return connect(endpoint, signature_version="s3")


@pytest.mark.parametrize("header", ["date", "x-amz-date"])
def test_version_2_signature_expires(endpoint, s3, bucket, header):
    s3.put_object(Bucket=bucket, Key="k", Body=b"value")

    def get(date):
        headers = sign_v2("GET", f"/{bucket}/k", {header: date})
        # It is not signed once x-amz-date is there, so it must not freshen the request.
        headers.setdefault("date", email.utils.formatdate(usegmt=True))
        return code_of(send(endpoint, "GET", f"/{bucket}/k", headers))

    now = email.utils.formatdate(usegmt=True)
    for zone in ("GMT", "+0000", "UTC"):
        assert get(now.replace("GMT", zone)) == (200, None)
    future = email.utils.formatdate(time.time() + 3600, usegmt=True)
    for date in ("Tue, 27 Mar 2007 19:36:42 +0000", "Tue, 27 Mar 2007 19:36:42 GMT", future):
        assert get(date) == (403, "RequestTimeTooSkewed")
    for date in ("not a date", ""):
        assert get(date) == (403, "AccessDenied")


def test_version_2_client_works(v2, bucket):
    v2.put_object(Bucket=bucket, Key="a b/ü", Body=b"value", Metadata={"a": "b"}, Tagging="t=1")
    found = v2.get_object(Bucket=bucket, Key="a b/ü", ResponseContentType="a/b; c=d&e")
    assert (found["Body"].read(), found["ContentType"]) == (b"value", "a/b; c=d&e")
    assert v2.list_objects_v2(Bucket=bucket, Prefix="a")["KeyCount"] == 1
    assert v2.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "a b/ü"}]})["Deleted"]


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_nothing_can_be_added_to_a_presigned_url(endpoint, s3, bucket, version):
    client = connect(endpoint, signature_version=version)
    s3.put_object(Bucket=bucket, Key="k", Body=b"value", Tagging="secret=1")
    put, get = (
        presigned(client, it, Bucket=bucket, Key="k") for it in ("put_object", "get_object")
    )
    for added in (
        "x-amz-meta-a=1",
        "X-Amz-Meta-A=1",
        "x-amz-tagging=t%3D1",
        "content-type=text%2Fhtml",
        "tagging&tagging",
        "uploadId=1&uploadId=1&partNumber=1&partNumber=1",
    ):
        assert send(endpoint, "PUT", f"{put}&{added}", {}, b"new")[0] == 403, added
    for headers in ({"x-amz-meta-a": "1"}, {"x-amz-meta-a": b"\xff"}, {"x-amz-tagging": "t=1"}):
        assert send(endpoint, "PUT", put, headers, b"new")[0] == 403, headers
    for added in ("tagging&tagging", "response-content-type=a&response-content-type=a"):
        assert send(endpoint, "GET", f"{get}&{added}", {})[0] == 403, added
    assert send(endpoint, "GET", get, {}) == (200, b"value")


def test_version_2_signature_holds_for_what_it_was_made_for(endpoint, s3, v2, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"value")
    path = f"/{bucket}/k"
    headers = sign_v2("PUT", path, {"date": email.utils.formatdate(usegmt=True)})
    assert send(endpoint, "PUT", f"{path}?x-amz-meta-a=1", headers)[0] == 403
    twice = [*headers.items(), ("content-type", "a/b"), ("content-type", "a/b")]
    assert send(endpoint, "PUT", path, twice)[0] == 403

    overrides = {"ResponseCacheControl": "a", "ResponseContentType": "b"}
    url = presigned(v2, "get_object", Bucket=bucket, Key="k", **overrides)
    assert send(endpoint, "GET", url, {}) == (200, b"value")
    merged = url.replace("&response-content-type=b", "%26response-content-type%3Db")
    assert merged != url and send(endpoint, "GET", merged, {})[0] == 403


def test_version_4_signature_covers_the_host_and_expires(endpoint, bucket):
    def head(**options):
        return code_of(Request(endpoint, "GET", f"/{bucket}", sha256(b""), {}, **options).send())

    assert head() == (200, None)
    assert head(unsigned="host") == (403, "AccessDenied")
    assert head(service="sts") == (400, "AuthorizationHeaderMalformed")
    assert head(age=3600) == head(age=-3600) == (403, "RequestTimeTooSkewed")


def test_presigned_url_lasts_a_week_at_most(endpoint, s3, v2, bucket):
    def get(client, seconds):
        url = presigned(client, "get_object", seconds, Bucket=bucket, Key="k")
        return code_of(send(endpoint, "GET", url, {}))

    s3.put_object(Bucket=bucket, Key="k")
    assert get(s3, 604800) == (200, None)
    assert get(s3, 604801) == get(s3, 315360000) == (400, "AuthorizationQueryParametersError")
    assert get(s3, 0) == get(v2, -5) == (403, "AccessDenied")


def test_default_presigned_put_of_boto3_takes_its_headers(endpoint, s3, bucket):
    keys = {"aws_access_key_id": ACCESS_KEY, "aws_secret_access_key": SECRET_KEY}
    config = botocore.config.Config(proxies={})
    default = boto3.client("s3", "us-east-1", endpoint_url=endpoint, config=config, **keys)
    wanted = {"ContentType": "text/plain", "Metadata": {"a": "b c"}}
    url = presigned(default, "put_object", Bucket=bucket, Key="k", ACL="private", **wanted)
    assert "Signature" in urllib.parse.parse_qs(urllib.parse.urlsplit(url).query)
    for headers in ({"content-type": "text/plain"}, {}):
        assert send(endpoint, "PUT", url, headers, b"value")[0] == 200
        found = s3.head_object(Bucket=bucket, Key="k")
        assert {name: found[name] for name in wanted} == wanted
    assert send(endpoint, "PUT", url, {"content-type": "text/html"}, b"value")[0] == 403

    url = presigned(default, "put_object", Bucket=bucket, Key="k", ChecksumCRC32=crc32(b"right"))
    assert [send(endpoint, "PUT", url, {}, it)[0] for it in (b"right", b"wrong")] == [200, 400]


def test_version_2_body_must_match_its_signed_hash(endpoint, bucket):
    date = email.utils.formatdate(usegmt=True)
    headers = sign_v2("PUT", f"/{bucket}/k", {"date": date, "x-amz-content-sha256": sha256(b"a")})
    assert [send(endpoint, "PUT", f"/{bucket}/k", headers, it)[0] for it in (b"a", b"b")] == [
        200,
        400,
    ]


@pytest.mark.parametrize("region", ["US", "eu_west.1", ""])
def test_any_region_is_accepted(endpoint, bucket, region):
    assert Request(endpoint, "GET", f"/{bucket}", sha256(b""), {}, region=region).send()[0] == 200


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_unknown_access_key_is_named(endpoint, bucket, version):
    stranger = connect(endpoint, access="stranger", signature_version=version)
    with refused("InvalidAccessKeyId", 403):
        stranger.list_buckets()
    url = presigned(stranger, "get_object", Bucket=bucket, Key="k")
    assert code_of(send(endpoint, "GET", url, {})) == (403, "InvalidAccessKeyId")


def test_aws_chunked_body_needs_its_end_and_no_other_trailer(endpoint, s3, bucket):
    request, frames = chunked(endpoint, bucket, SIGNED, b"value", None)
    assert code_of(request.send(frames[0])) == (400, "IncompleteBody")
    request, frames = chunked(endpoint, bucket, UNSIGNED_TRAILER, b"value", crc32(b"value"))
    body = b"".join([*frames[:-1], b"x-amz-checksum-sha1:AAAA\r\n", frames[-1]])
    assert code_of(request.send(body)) == (400, "InvalidRequest")
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
