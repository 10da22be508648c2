"""Follows the manual's page with restic, around an attack with the account's first key."""

import datetime
import json
import os
import re
import shutil
import subprocess

from harness import ACCESS_KEY, BINARY, MIB, ROOT, SECRET_KEY, noise


def attack(cluster):
    """Returns how many versions it could not remove."""

    def versions():
        return json.loads(cluster.run("ls", "backups", "--versions", "--json"))

    cluster.run("bucket", "set", "backups", "lock=none")
    for key in cluster.run("ls", "backups").decode().split():
        cluster.run("put", f"backups/{key}", stdin=b"pay up")
    cluster.run("rm", "-r", "backups", "--yes")
    cluster.run("bucket", "set", "backups", "versioning=suspended")
    for version in versions():
        command = [BINARY, "rm", f"backups/{version['key']}", "--version", version["version"]]
        removal = subprocess.run(
            command, cwd=cluster.folder, env=cluster.environment, capture_output=True, check=False
        )
        assert (b"locked until" in removal.stderr) == (version["keep_until"] is not None)
    for key in cluster.run("ls", "backups").decode().split():
        cluster.run("put", f"backups/{key}", stdin=b"pay up now")
    return sum(version["keep_until"] is not None for version in versions())


def test_backup_is_restored_after_a_thief_has_done_all_it_can(blank):
    cluster, folder = blank, blank.folder
    cluster.create(settings=["gc_grace=0s", "epoch_min=0s"])
    page = (ROOT / "docs/ransomware.md").read_text()
    set_up, init, nightly, shut_out, restore, check = re.findall(r"(?s)```sh\n(.*?)```", page)
    environment = {
        **cluster.environment,
        "PATH": f"{os.path.dirname(BINARY)}:{os.environ['PATH']}",
        "HOME": str(folder),
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "RESTIC_PASSWORD": "test",
    }

    def follow(block):
        return subprocess.run(
            ["bash", "-euc", block], cwd=folder, env=environment, timeout=300, check=False
        ).returncode

    def start_gateway():
        endpoint = cluster.gateway("gateway", "--profile", "nightly.toml")
        environment["RESTIC_REPOSITORY"] = f"s3:{endpoint}/backups"

    assert follow(set_up) == 0
    start_gateway()
    (folder / "data").mkdir()
    files = {"first": noise(20 * MIB, 1), "second": noise(3 * MIB, 2)}
    assert follow(init) == 0
    for name, content in files.items():
        (folder / "data" / name).write_bytes(content)
        assert follow(nightly) == 0
    environment["GOOD_TIME"] = datetime.datetime.now(datetime.UTC).isoformat()

    assert attack(cluster) > 0
    shutil.rmtree(folder / ".cache")
    assert follow("restic snapshots") != 0
    cluster.kill("gateway")
    (folder / "nightly.toml").unlink()

    assert follow(shut_out + restore) == 0
    start_gateway()
    assert follow(check + "restic restore latest --target copy") == 0
    assert {name: (folder / "copy/data" / name).read_bytes() for name in files} == files
