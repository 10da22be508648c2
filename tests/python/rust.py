"""Small programs that use the SDK."""

import functools
import json
import os
import subprocess

from harness import ROOT


@functools.cache
def linker_options():
    """Links with the libraries that the workspace has built, so that none is compiled again."""
    build = ["cargo", "build", "--workspace", "--bin", "dbqs", "--message-format=json"]
    options = []
    for line in subprocess.check_output(build, cwd=ROOT).splitlines():
        message = json.loads(line)
        name = message.get("target", {}).get("name")
        if name in ("dbqs_client", "tokio"):
            library = next(it for it in message["filenames"] if it.endswith(".rlib"))
            options += [f"--extern={name}={library}", f"-Ldependency={os.path.dirname(library)}"]
        options += [f"-L{path}" for path in message.get("linked_paths", [])]
    return options


def run_rust(source, scratch, folder):
    """Compiles a program in `scratch`, runs it in `folder`, and gives what it printed."""
    (scratch / "program.rs").write_text(source)
    command = ["rustc", "--edition=2024", "--out-dir", scratch, scratch / "program.rs"]
    subprocess.run([*command, *linker_options()], cwd=ROOT, check=True)
    return subprocess.check_output([scratch / "program"], cwd=folder, text=True, timeout=90)
