"""The gateway does what a request says, or refuses it."""

import base64
import re

import botocore.session
import pytest

from harness import MIB, ROOT, refused
from raw import Request, call, code_of, finish, send, sha256

NOT_IMPLEMENTED = (501, "NotImplemented")


@pytest.fixture
def key(s3, bucket):
    """The path of an object, which the test must leave as it is."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"value")
    yield f"/{bucket}/k"
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"value"


@pytest.mark.parametrize(
    ("method", "query", "headers"),
    [
        ("PUT", "", {"content-range": "bytes 0-0/5"}),
        ("PUT", "", {"range": "bytes=0-0"}),
        ("PUT", "", {"x-amz-copy-source": "b/k", "x-amz-copy-source-range": "bytes=0-0"}),
        ("PUT", "", {"x-amz-copy-source-if-match": "x"}),
        ("PUT", "", {"x-amz-checksum-type": "COMPOSITE"}),
        ("PUT", "", {"x-amz-trailer": "x-amz-meta-a"}),
        ("PUT", "", {"x-amz-invented-next-year": "1"}),
        ("PUT", "x-amz-invented-next-year=1", {}),
        ("PUT", "partNumber=1&uploadId=1", {"x-amz-meta-a": "1"}),
        ("PUT", "tagging", {"x-amz-tagging": "a=1"}),
        ("POST", "uploads", {"x-amz-checksum-crc32": "AAAAAA=="}),
        ("POST", "uploadId=1", {"x-amz-tagging": "a=1"}),
        ("DELETE", "", {"range": "bytes=0-0"}),
        ("DELETE", "tagging&uploadId=1", {}),
        ("GET", "invented", {}),
        ("GET", "uploads", {}),
        ("GET", "tagging", {"if-match": '"other"'}),
    ],
)
def test_what_an_operation_does_not_honour_is_refused(endpoint, key, method, query, headers):
    assert code_of(call(endpoint, method, f"{key}?{query}", headers)) == NOT_IMPLEMENTED


@pytest.mark.parametrize(
    "query", ["invented", "abac", "list-type=2&marker=k", "start-after=k", "location&versioning"]
)
def test_unknown_request_is_not_taken_for_a_listing(endpoint, bucket, query):
    assert code_of(call(endpoint, "GET", f"/{bucket}?{query}")) == NOT_IMPLEMENTED
    assert call(endpoint, "HEAD", f"/{bucket}?{query}")[0] == 501


def test_what_is_ambiguous_is_refused(endpoint, bucket, key):
    for method, target, headers, body, code in [
        ("GET", f"/{bucket}?list-type=2&list-type=2", {}, b"", "InvalidArgument"),
        ("GET", f"/{bucket}?list-type=3", {}, b"", "InvalidArgument"),
        ("GET", "/?max-buckets=0", {}, b"", "InvalidArgument"),
        ("GET", f"{key}?response-content-type=a%0Ab", {}, b"", "InvalidArgument"),
        ("PUT", key, {"x-amz-storage-class": ["STANDARD"] * 2}, b"", "InvalidArgument"),
        ("PUT", key, {"x-amz-meta-": "nameless"}, b"", "InvalidArgument"),
        ("PUT", key, {"x-amz-copy-source": key}, b"a body too", "UnexpectedContent"),
        ("DELETE", key, {}, b"<Delete/>", "UnexpectedContent"),
    ]:
        assert code_of(call(endpoint, method, target, headers, body)) == (400, code), target
    assert code_of(send(endpoint, "GET", f"/{bucket}?prefix=%FF", {})) == (400, "InvalidURI")


def test_what_asks_for_nothing_is_let_in(endpoint, key):
    headers = {
        "x-amz-user-agent": "js",
        "x-amz-te": "append-md5",
        "x-amz-security-token": "token",
        "x-amz-request-payer": "requester",
        "x-amz-expected-bucket-owner": "dbqs",
        "cache-control": "no-cache",
    }
    assert call(endpoint, "GET", f"{key}?x-id=GetObject&x-mine=1", headers) == (200, b"value")


def test_manual_decides_on_every_header_that_the_api_has():
    """Each is named in the manual's tables, so a header that a new boto3 brings gets a decision."""
    manual = (ROOT / "docs/s3.md").read_text()
    named = [it.replace("*", ".*") for it in re.findall(r"`((?:x-amz|if)-[^` ]+)`", manual.lower())]
    served = re.findall(r"(?m)^    (\w+): [A-Z]+ ", (ROOT / "crates/s3/src/api.rs").read_text())
    model = botocore.session.get_session().get_service_model("s3")
    shapes = [model.operation_model(name).input_shape for name in served]
    members = [it.serialization for shape in shapes for it in shape.members.values()]
    headers = {it["name"].lower() for it in members if it.get("location") == "header"}
    ours = {name for name in headers if name.startswith(("x-amz-", "if-"))}
    assert len(served) == 59 and len(ours) > 50
    assert {name for name in ours if not any(re.fullmatch(it, name) for it in named)} == set()


def test_bucket_is_not_created_without_what_it_asks_for(endpoint, s3):
    def create(inner):
        body = f"<CreateBucketConfiguration>{inner}</CreateBucketConfiguration>".encode()
        return code_of(call(endpoint, "PUT", "/configured", {}, body))

    assert create("<Tags><Tag><Key>a</Key><Value>b</Value></Tag></Tags>") == NOT_IMPLEMENTED
    assert create("<Bucket><Type>Directory</Type></Bucket>") == NOT_IMPLEMENTED
    assert create("<Invented/>") == (400, "MalformedXML")
    with refused("404", 404):
        s3.head_bucket(Bucket="configured")
    assert create("<LocationConstraint>EU</LocationConstraint>") == (200, None)


def begin(s3, bucket, **options):
    upload = s3.create_multipart_upload(Bucket=bucket, Key="k", **options)
    return {"Bucket": bucket, "Key": "k", "UploadId": upload["UploadId"]}


def test_repeated_completion_must_ask_for_the_same(s3, bucket):
    upload = begin(s3, bucket, ChecksumAlgorithm="CRC32")
    first, second = (s3.upload_part(**upload, PartNumber=n, Body=b"%d" % n)["ETag"] for n in (1, 2))

    def complete(number, etag, **options):
        parts = {"Parts": [{"PartNumber": number, "ETag": etag}]}
        return s3.complete_multipart_upload(**upload, MultipartUpload=parts, **options)["ETag"]

    assert complete(1, first) == complete(1, first, MpuObjectSize=1)
    for number, etag in [(2, second), (1, second), (2, first)]:
        with refused("NoSuchUpload", 404):
            complete(number, etag)
    with refused("InvalidRequest", 400):
        complete(1, first, MpuObjectSize=2)
    with refused("BadDigest", 400):
        complete(1, first, ChecksumCRC32="AAAAAA==")


def test_every_body_is_checked_against_its_digests(endpoint, s3, bucket, key):
    upload = begin(s3, bucket)
    etag = s3.upload_part(**upload, PartNumber=1, Body=b"new")["ETag"]
    part = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
    wrong_md5 = {"content-md5": base64.b64encode(bytes(16)).decode()}
    for method, target, text in [
        ("POST", f"/{bucket}?delete", "<Delete><Object><Key>k</Key></Object></Delete>"),
        ("PUT", f"{key}?tagging", "<Tagging><TagSet/></Tagging>"),
        ("PUT", f"/{bucket}", "<CreateBucketConfiguration/>"),
        (
            "POST",
            f"{key}?uploadId={upload['UploadId']}",
            f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>",
        ),
        ("DELETE", key, ""),
    ]:
        answer = Request(endpoint, method, target, sha256(b"other"), {}).send(text.encode())
        assert code_of(answer) == (400, "XAmzContentSHA256Mismatch"), target
        answer = call(endpoint, method, target, wrong_md5, text.encode())
        assert code_of(answer) == (400, "BadDigest"), target
    copy = {"x-amz-copy-source": key, "x-amz-checksum-crc32": "AAAAAA=="}
    assert b"BadDigest" in call(endpoint, "PUT", f"/{bucket}/copy", copy)[1]


@pytest.mark.parametrize("options", [{}, {"ChecksumAlgorithm": "SHA256"}])
def test_metadata_that_an_upload_begins_with_fits_at_its_end(s3, bucket, options):
    with refused("MetadataTooLarge", 400):
        begin(s3, bucket, Metadata={"a": "x" * 8150}, **options)
    for size in range(8150, 7900, -1):
        try:
            upload = begin(s3, bucket, Metadata={"a": "x" * size}, **options)
            break
        except s3.exceptions.ClientError as error:
            assert error.response["Error"]["Code"] == "MetadataTooLarge"
    etag = s3.upload_part(**upload, PartNumber=1, Body=b"value", **options)["ETag"]
    parts = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
    s3.complete_multipart_upload(**upload, MultipartUpload=parts)
    assert s3.head_object(Bucket=bucket, Key="k", PartNumber=1)["Metadata"] == {"a": "x" * size}


def test_put_that_cannot_succeed_is_refused_before_its_body(endpoint, key):
    for headers, length, code in [
        ({"x-amz-meta-a": "x" * 8180}, MIB, "MetadataTooLarge"),
        ({"content-md5": "nonsense"}, MIB, "InvalidDigest"),
        ({}, 6 << 40, "EntityTooLarge"),
    ]:
        request = Request(endpoint, "PUT", key, "UNSIGNED-PAYLOAD", headers)
        assert code_of(finish(request.begin(length))) == (400, code)
    # A client that sends it all the same still gets to read why.
    answer = call(endpoint, "PUT", key, {"content-range": "bytes 0-0/1"}, bytes(16 * MIB))
    assert code_of(answer) == NOT_IMPLEMENTED
