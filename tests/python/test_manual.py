"""The examples in the docs run as they stand, but for the ports and the place of the binary.

Lines that only build, install or test with cargo are left out.
"""

import os
import re
import shutil
import socket
import subprocess

import pytest

from harness import BINARY, ROOT, wait_until
from rust import run_rust

# An example that is only a few statements gets this around it.
MAIN = """
#[tokio::main]
async fn main() -> Result<(), dbqs_client::Error> {
    let bytes = vec![1, 2, 3];
    STATEMENTS
    println!("{} bytes", cat.expect("it was just put").bytes().len());
    Ok(())
}
"""
# The commands that keep running, and what each prints once it is ready.
SERVICES = {"dbqs dev": "Ctrl-C", "dbqs s3": "Serving S3"}


class Terminals:
    """Runs examples in one folder. One that starts a service keeps its terminal."""

    def __init__(self, blank):
        self.blank = blank
        self.environment = {
            "PATH": f"{os.path.dirname(BINARY)}:{os.environ['PATH']}",
            "HOME": str(blank.folder),
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.gateway_port = probe.getsockname()[1]

    def adapt(self, block):
        block = block.replace("cargo run --release -- ", "dbqs ").replace("target/release/", "")
        block = re.sub(r"\b740(\d)\b", lambda it: str(self.blank.base + int(it[1])), block)
        block = block.replace(":9000", f":{self.gateway_port}")
        block = block.replace("dbqs dev", f"dbqs dev --port {self.blank.base}")
        return re.sub(r"(?m)^cargo .*\n", "", block)

    def start(self, service, block):
        log = self.blank.folder / f"{service}.log"
        with log.open("w") as output:
            process = self.blank.processes[service] = subprocess.Popen(
                ["bash", "-euc", block.replace(service, f"exec {service}")],
                cwd=self.blank.folder,
                env=self.environment,
                stdout=output,
                stderr=output,
            )
        wait_until(lambda: SERVICES[service] in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()

    def run(self, blocks):
        """Gives what the examples printed."""
        script = ""
        for block in map(self.adapt, blocks):
            if service := next((it for it in SERVICES if it in block), None):
                assert not script, "a service must be started before the other examples"
                self.start(service, block)
            else:
                script += block
        command = ["bash", "-euo", "pipefail", "-c", script]
        folder = self.blank.folder
        return subprocess.check_output(command, cwd=folder, env=self.environment, text=True)


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", ["# dbqs", "The data is safe", "3 bytes"]),
        ("docs/quick-start.md", ["Hello", "hosts\ntoday", "greeting.txt", "ok       reachability"]),
        ("docs/s3.md", ["make_bucket: photos", "s3://photos/cat.txt", "Miaow\nMiaow"]),
        ("docs/sdk.md", ["3 bytes"]),
    ],
)
def test_examples_run(blank, page, printed):
    blocks = re.findall(r"(?s)```(\w*)\n(.*?)```", (ROOT / page).read_text())
    # The one in TOML is a manifest with a placeholder for this repository's URL.
    assert {language for language, _ in blocks} <= {"sh", "rust", "toml"}
    shell = [block for language, block in blocks if language == "sh"]
    if not any("dbqs dev" in it or "-- dev" in it for it in shell):
        shell.insert(0, "dbqs dev\n")
    shutil.copy(ROOT / "README.md", blank.folder)

    said = Terminals(blank).run(shell)
    for source in (block for language, block in blocks if language == "rust"):
        source = source if "fn main" in source else MAIN.replace("STATEMENTS", source)
        said += run_rust(source, blank.folder, blank.folder)
    assert [words for words in printed if words not in said] == []
