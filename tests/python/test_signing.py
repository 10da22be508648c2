"""Requests that are written by hand, since no one client sends them all."""

import base64
import datetime
import hashlib
import hmac
import http.client
import subprocess
import urllib.parse
import zlib

import pytest

from harness import ACCESS_KEY, MIB, SECRET_KEY, connect, noise, refused

SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
SIGNED_TRAILER = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()


def send(endpoint, method, target, headers, body=b""):
    connection = http.client.HTTPConnection(urllib.parse.urlsplit(endpoint).netloc, timeout=60)
    connection.request(method, target, body, headers)
    response = connection.getresponse()
    return response.status, response.read()


class Request:
    def __init__(self, endpoint, method, target, payload, headers):
        self.endpoint, self.method, self.target = endpoint, method, target
        self.time = datetime.datetime.now(datetime.UTC).strftime("%Y%m%dT%H%M%SZ")
        self.scope = f"{self.time[:8]}/us-east-1/s3/aws4_request"
        host = urllib.parse.urlsplit(endpoint).netloc
        self.headers = {
            "host": host,
            "x-amz-date": self.time,
            "x-amz-content-sha256": payload,
            **headers,
        }
        names = sorted(self.headers)
        lines = "".join(f"{name}:{self.headers[name]}\n" for name in names)
        path, _, query = target.partition("?")
        canonical = "\n".join([method, path, query, lines, ";".join(names), payload])
        self.sign("", sha256(canonical.encode()))
        self.headers["authorization"] = (
            f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{self.scope}, "
            f"SignedHeaders={';'.join(names)}, Signature={self.signature}"
        )

    def sign(self, kind, *lines):
        key = f"AWS4{SECRET_KEY}".encode()
        for part in self.scope.split("/"):
            key = hmac.digest(key, part.encode(), "sha256")
        text = "\n".join([f"AWS4-HMAC-SHA256{kind}", self.time, self.scope, *lines])
        self.signature = hmac.digest(key, text.encode(), "sha256").hex()
        return self.signature

    def send(self, body=b""):
        return send(self.endpoint, self.method, self.target, self.headers, body)


def chunked(endpoint, bucket, mode, data, checksum):
    """Gives the request, and its body in frames."""
    headers = {"content-encoding": "aws-chunked", "x-amz-decoded-content-length": str(len(data))}
    if mode != SIGNED:
        headers["x-amz-trailer"] = "x-amz-checksum-crc32"
    request, frames = Request(endpoint, "PUT", f"/{bucket}/k", mode, headers), []
    for piece in [data[at : at + 65536] for at in range(0, len(data), 65536)] + [b""]:
        head = f"{len(piece):x}"
        if mode != UNSIGNED_TRAILER:
            head += ";chunk-signature=" + request.sign(
                "-PAYLOAD", request.signature, sha256(b""), sha256(piece)
            )
        frames.append(head.encode() + b"\r\n" + (piece + b"\r\n" if piece else b""))
    trailer = "" if mode == SIGNED else f"x-amz-checksum-crc32:{checksum}\r\n"
    if mode == SIGNED_TRAILER:
        digest = sha256(trailer.replace("\r", "").encode())
        trailer += (
            f"x-amz-trailer-signature:{request.sign('-TRAILER', request.signature, digest)}\r\n"
        )
    return request, [*frames, trailer.encode() + b"\r\n"]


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


def test_tls_with_a_credentials_file(cluster, bucket, tmp_path):
    certificate, key, credentials = (str(tmp_path / name) for name in ("cert", "key", "keys"))
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(
        [
            "openssl",
            "req",
            "-x509",
            "-nodes",
            "-newkey",
            "rsa:2048",
            "-out",
            certificate,
            "-keyout",
            key,
            *subject,
        ],
        check=True,
        capture_output=True,
    )
    text = f"[a]\r\naws_access_key_id = {ACCESS_KEY} \r\nAWS_SECRET_ACCESS_KEY=filed\r\n"
    (tmp_path / "keys").write_text(text, encoding="utf-16")
    endpoint = cluster.gateway(
        "tls", "--tls-cert", certificate, "--tls-key", key, "--credentials", credentials
    )
    s3 = connect(endpoint, secret="filed", verify=certificate)
    s3.put_object(Bucket=bucket, Key="k", Body=noise(2 * MIB))
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == noise(2 * MIB)
