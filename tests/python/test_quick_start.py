"""The commands in the docs run as they stand, but for the port and the place of the binary."""

import os
import re
import shutil
import subprocess

import pytest

from harness import BINARY, ROOT, wait_until


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", ["# dbqs", "The data is safe"]),
        ("docs/quick-start.md", ["Hello", "hosts\ntoday", "greeting.txt", "ok       reachability"]),
    ],
)
def test_commands_run(blank, page, printed):
    text = (ROOT / page).read_text().replace("cargo run --release -- ", "dbqs ")
    text = re.sub(r"\b740(\d)\b", lambda it: str(blank.base + int(it[1])), text)
    lines = "".join(re.findall(r"(?s)```sh\n(.*?)```", text)).replace("target/release/", "")
    start, *rest = (line for line in lines.splitlines() if not line.startswith("cargo "))
    shutil.copy(ROOT / "README.md", blank.folder)
    path = f"{os.path.dirname(BINARY)}:{os.environ['PATH']}"
    environment = {"PATH": path, "HOME": str(blank.folder), "AWS_EC2_METADATA_DISABLED": "true"}

    log = blank.folder / "dev.log"
    with log.open("w") as output:
        command = [*start.split("#")[0].split(), "--port", str(blank.base)]
        blank.processes["dev"] = subprocess.Popen(
            command, cwd=blank.folder, env=environment, stdout=output
        )
    wait_until(lambda: "Ctrl-C" in log.read_text())
    script = ["bash", "-euo", "pipefail", "-c", "\n".join(rest)]
    said = subprocess.check_output(script, cwd=blank.folder, env=environment, text=True)
    assert [words for words in printed if words not in said] == []
