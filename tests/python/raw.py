"""Requests that are written by hand, since no one client sends them all."""

import base64
import datetime
import hashlib
import hmac
import http.client
import urllib.parse
import zlib
from xml.etree import ElementTree

from harness import ACCESS_KEY, SECRET_KEY

SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
SIGNED_TRAILER = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()


def begin(endpoint, method, target, headers, length):
    """Sends the head alone. `headers` is a dict, or a list of pairs if a name is repeated."""
    pairs = list(headers.items()) if isinstance(headers, dict) else headers
    connection = http.client.HTTPConnection(urllib.parse.urlsplit(endpoint).netloc, timeout=60)
    connection.putrequest(method, target, skip_host="host" in dict(pairs))
    for name, value in [*pairs, ("content-length", str(length))]:
        connection.putheader(name, value.encode() if isinstance(value, str) else value)
    connection.endheaders()
    return connection


def finish(connection, body=b""):
    """Sends the rest of the body. Gives the answer's status and body."""
    connection.send(body)
    response = connection.getresponse()
    return response.status, response.read()


def send(endpoint, method, target, headers, body=b""):
    return finish(begin(endpoint, method, target, headers, len(body)), body)


def code_of(answer):
    """The status of an answer, and its error code if it has one."""
    status, body = answer
    return status, ElementTree.fromstring(body).findtext("Code") if status >= 400 else None


def sign_v2(method, path, headers):
    """Gives the headers, with a signature of version 2."""
    date = "" if "x-amz-date" in headers else headers["date"]
    ours = [f"{name}:{headers[name]}" for name in sorted(headers) if name.startswith("x-amz-")]
    text = "\n".join([method, "", "", date, *ours, path])
    signature = base64.b64encode(hmac.digest(SECRET_KEY.encode(), text.encode(), "sha1")).decode()
    return {**headers, "authorization": f"AWS {ACCESS_KEY}:{signature}"}


class Request:
    """Signed with version 4. A header whose value is a list is sent once for each item."""

    def __init__(
        self,
        endpoint,
        method,
        target,
        payload,
        headers,
        region="us-east-1",
        service="s3",
        age=0,
        unsigned=None,
    ):
        self.endpoint, self.method, self.target = endpoint, method, target
        now = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=age)
        self.time = now.strftime("%Y%m%dT%H%M%SZ")
        self.scope = f"{self.time[:8]}/{region}/{service}/aws4_request"
        host = urllib.parse.urlsplit(endpoint).netloc
        given = {"host": host, "x-amz-date": self.time, "x-amz-content-sha256": payload, **headers}
        values = {name: it if isinstance(it, list) else [it] for name, it in given.items()}
        names = sorted(values.keys() - {unsigned})
        lines = "".join(f"{name}:{','.join(values[name])}\n" for name in names)
        path, _, query = target.partition("?")
        query = "&".join(sorted(it if "=" in it else f"{it}=" for it in query.split("&") if it))
        canonical = "\n".join([method, path, query, lines, ";".join(names), payload])
        signature = self.sign("", sha256(canonical.encode()))
        authorization = (
            f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{self.scope}, "
            f"SignedHeaders={';'.join(names)}, Signature={signature}"
        )
        self.headers = [(name, it) for name in values for it in values[name]]
        self.headers.append(("authorization", authorization))

    def sign(self, kind, *lines):
        key = f"AWS4{SECRET_KEY}".encode()
        for part in self.scope.split("/"):
            key = hmac.digest(key, part.encode(), "sha256")
        text = "\n".join([f"AWS4-HMAC-SHA256{kind}", self.time, self.scope, *lines])
        self.signature = hmac.digest(key, text.encode(), "sha256").hex()
        return self.signature

    def begin(self, length=0):
        return begin(self.endpoint, self.method, self.target, self.headers, length)

    def send(self, body=b""):
        return finish(self.begin(len(body)), body)


def call(endpoint, method, target, headers=None, body=b""):
    """Signs and sends a request."""
    return Request(endpoint, method, target, sha256(body), headers or {}).send(body)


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
