"""No client is left without an answer, and no transfer that makes progress is cut."""

import contextlib
import resource
import select
import signal
import socket
import time
import urllib.parse
from xml.etree import ElementTree

import pytest

from harness import MIB, connect, noise, wait_until
from raw import SIGNED, Request, call, chunked, code_of, finish, sha256

LIMIT = 512


def dial(endpoint):
    url = urllib.parse.urlsplit(endpoint)
    return socket.create_connection((url.hostname, url.port), timeout=60)


@pytest.fixture
def opened():
    """A list whose sockets are closed after the test."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4 * LIMIT)), hard))
    opened: list = []
    yield opened
    for connection in opened:
        connection.close()


@pytest.mark.parametrize("sent", [b"", b"GET / HTTP/1.1\r\n"], ids=["silent", "half"])
def test_idle_connection_makes_room(cluster, opened, sent):
    name = f"crowded-{len(sent)}"
    endpoint, closed = cluster.gateway(name), select.poll()
    for _ in range(LIMIT):
        opened.append(dial(endpoint))
        opened[-1].sendall(sent)
        closed.register(opened[-1], select.POLLIN)
    # It stays open. Of a burst any may get the last slot, and one that left would make room itself.
    opened.append(Request(endpoint, "GET", "/", sha256(b""), {}).begin())
    assert finish(opened[-1])[0] == 200
    # Had it waited for the idle time-out, all would be closed.
    assert 1 <= len(closed.poll(60_000)) < 10
    assert "limit of connections" in (cluster.folder / f"{name}.log").read_text()
    cluster.kill(name)


@pytest.mark.parametrize("size", [10, MIB, 2 * MIB])
def test_put_that_ends_later_wins(cluster, bucket, size):
    endpoint, path, body = cluster.gateway(f"overlap-{size}"), f"/{bucket}/k", b"b" * size
    slow = Request(endpoint, "PUT", path, sha256(body), {"expect": "100-continue"}).begin(size)
    assert slow.sock.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 100"
    assert call(endpoint, "PUT", path, body=b"a")[0] == 200
    assert finish(slow, body)[0] == 200
    assert call(endpoint, "GET", path) == (200, body)
    cluster.kill(f"overlap-{size}")


def test_newcomer_gets_503_while_all_connections_work(cluster, bucket, opened):
    endpoint = cluster.gateway("busy")
    for number in range(LIMIT):
        headers = {"expect": "100-continue"}
        opened.append(
            Request(endpoint, "PUT", f"/{bucket}/{number}", sha256(b"x"), headers).begin(1)
        )
    for connection in opened:
        assert connection.sock.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 100"
    assert code_of(call(endpoint, "GET", "/")) == (503, "SlowDown")
    assert {finish(connection, b"x")[0] for connection in opened} == {200}
    cluster.kill("busy")


def test_slow_clients_are_not_cut_and_silent_ones_are(endpoint, s3, bucket):
    """Takes 70 s, to outlast every time-out that the gateway has."""
    large, small = noise(24 * MIB), noise(70)
    s3.put_object(Bucket=bucket, Key="large", Body=large)
    reader = Request(endpoint, "GET", f"/{bucket}/large", sha256(b""), {}).begin().getresponse()
    request, frames = chunked(endpoint, bucket, SIGNED, small, None)
    body = b"".join(frames)
    writer = request.begin(len(body))
    stalled = Request(endpoint, "POST", f"/{bucket}?delete", "UNSIGNED-PAYLOAD", {}).begin(9)
    head, idle = dial(endpoint), dial(endpoint)
    head.sendall(b"GET / HTTP/1.1\r\nx-slow: ")

    received = b""
    for second in range(70):
        received += reader.read(100)
        writer.send(body[second : second + 1])
        head.sendall(b"x")
        time.sleep(1)
    assert received + reader.read() == large
    assert finish(writer, body[70:])[0] == 200
    head.sendall(b"\r\n\r\n")
    assert head.recv(12) == b"HTTP/1.1 403"
    assert code_of(finish(stalled)) == (400, "RequestTimeout")
    assert idle.recv(1) == b""


class SlowCluster:
    """A gateway, and servers that can be paused."""

    def __init__(self, cluster):
        cluster.create()
        self.servers = list(cluster.processes.values())
        self.endpoint = cluster.gateway("gateway", "--timeout=15s")
        self.s3 = connect(self.endpoint)
        self.s3.create_bucket(Bucket="slow")
        self.s3.put_object(Bucket="slow", Key="source", Body=noise(16 * MIB))

    def signal(self, number):
        for server in self.servers:
            server.send_signal(number)

    @contextlib.contextmanager
    def paused_midway(self, make_request):
        """Gives an answer that has begun, while paused servers keep its work from ending."""

        def attempt():
            method, target, headers, body = make_request()
            request = Request(self.endpoint, method, target, sha256(body), headers)
            self.signal(signal.SIGSTOP)
            connection = request.begin(len(body))
            connection.send(body)
            while not select.select([connection.sock], [], [], 0.2)[0]:
                self.signal(signal.SIGCONT)
                time.sleep(0.005)
                self.signal(signal.SIGSTOP)
            response = connection.getresponse()
            assert response.status == 200
            start = response.read(len('<?xml version="1.0" encoding="UTF-8"?>') + 3)
            if start.endswith(b"?>   "):
                return response
            # The work was done before the pause.
            self.signal(signal.SIGCONT)

        try:
            yield wait_until(attempt)
        finally:
            self.signal(signal.SIGCONT)


def test_slow_work_keeps_its_answer_alive(blank):
    slow = SlowCluster(blank)
    s3, source = slow.s3, {"x-amz-copy-source": "slow/source"}

    def begin():
        return s3.create_multipart_upload(Bucket="slow", Key="parts")["UploadId"]

    def copy():
        return "PUT", "/slow/copy", source, b""

    def copy_part():
        return "PUT", f"/slow/parts?partNumber=1&uploadId={begin()}", source, b""

    def complete():
        upload = begin()
        # The parts that are not named must be deleted, which takes a fast machine long enough too.
        for number in range(200, 0, -1):
            sent = s3.upload_part(
                Bucket="slow", Key="parts", UploadId=upload, PartNumber=number, Body=b"x"
            )
        part = f"<Part><PartNumber>1</PartNumber><ETag>{sent['ETag']}</ETag></Part>"
        body = f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode()
        return "POST", f"/slow/parts?uploadId={upload}", {}, body

    def delete():
        objects = "".join(f"<Object><Key>{number}</Key></Object>" for number in range(500))
        return "POST", "/slow?delete", {}, f"<Delete>{objects}</Delete>".encode()

    for request, result in [
        (copy, "CopyObjectResult"),
        (copy_part, "CopyPartResult"),
        (complete, "CompleteMultipartUploadResult"),
        (delete, "DeleteResult"),
    ]:
        with slow.paused_midway(request) as response:
            pass
        assert ElementTree.fromstring(response.read()).tag.endswith(result)
    assert s3.get_object(Bucket="slow", Key="copy")["Body"].read() == noise(16 * MIB)

    with slow.paused_midway(copy) as response:
        error = ElementTree.fromstring(response.read())
    assert (error.tag, error.findtext("Code")) == ("Error", "ServiceUnavailable")
