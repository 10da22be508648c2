"""A cluster of real servers on loopback, and gateways in front of it."""

import contextlib
import os
import pathlib
import random
import re
import socket
import subprocess
import time

import boto3
import botocore.config
import botocore.exceptions
import pytest

BINARY = os.environ["DBQS_TEST_BINARY"]
ROOT = pathlib.Path(__file__).parents[2]
ACCESS_KEY, SECRET_KEY = "test-access", "test-secret"
MIB = 1 << 20


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@contextlib.contextmanager
def refused(code, status):
    with pytest.raises(botocore.exceptions.ClientError) as caught:
        yield
    response = caught.value.response
    assert (response["Error"]["Code"], response["ResponseMetadata"]["HTTPStatusCode"]) == (
        code,
        status,
    )


def is_free(port):
    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
        with socket.socket(type=kind) as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                return False
    return True


def connect(endpoint, secret=SECRET_KEY, verify=None, access=ACCESS_KEY, **settings):
    settings = {
        "signature_version": "s3v4",
        "retries": {"total_max_attempts": 1},
        "proxies": {},
        **settings,
    }
    return boto3.client(
        "s3",
        endpoint_url=endpoint,
        region_name="us-east-1",
        aws_access_key_id=access,
        aws_secret_access_key=secret,
        verify=verify,
        config=botocore.config.Config(**settings),
    )


class Cluster:
    def __init__(self, folder, base=None):
        self.folder, self.processes = folder, {}
        self.environment = {
            "DBQS_PROFILE": str(folder / "cluster/client.toml"),
            "DBQS_S3_ACCESS_KEY": ACCESS_KEY,
            "DBQS_S3_SECRET_KEY": SECRET_KEY,
        }
        bases = random.sample(range(10_000, 30_000, 8), 100)
        self.base = base or next(it for it in bases if all(is_free(it + i) for i in range(6)))

    def create(self, zones=(None,) * 4, settings=("gc_grace=5s",), started=None):
        options = [f"--set={setting}" for setting in settings]
        for number, zone in enumerate(zones, 1):
            zone = f",zone={zone}" if zone else ""
            options.append(f"--server=n{number}={self.address(number)}{zone}")
        self.run("init", "cluster", *options)
        for number in range(1, (started or len(zones)) + 1):
            self.start(f"n{number}")

    def address(self, number):
        """Each server has a loopback address of its own."""
        return f"127.0.{number // 250}.{number % 250}:{self.base + 1}"

    def admin(self, *arguments):
        return self.run("admin", "--authority", "cluster/authority", "--timeout=90s", *arguments)

    def stop(self):
        for name in list(self.processes):
            self.kill(name)

    def run(self, *arguments, stdin=b""):
        command = [BINARY, *arguments]
        return subprocess.check_output(command, cwd=self.folder, env=self.environment, input=stdin)

    def spawn(self, name, arguments, ready):
        log = self.folder / f"{name}.log"
        with log.open("w") as output:
            self.processes[name] = subprocess.Popen(
                [BINARY, *arguments, "--until-stdin-closes"],
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.PIPE,
                stderr=output,
            )
        return wait_until(lambda: re.search(ready, log.read_text()))

    def start(self, server):
        self.spawn(server, ["node", f"cluster/{server}"], "serving")

    def gateway(self, name, *options):
        return self.spawn(name, ["s3", "--listen", "127.0.0.1:0", *options], r"S3 at (\S+)\n")[1]

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.communicate()
