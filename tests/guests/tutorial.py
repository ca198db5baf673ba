#!/usr/bin/env python3
"""Usage: tutorial.py PAGE LANGUAGE

Follows the page in an empty folder, with `iaccf` from PATH. It runs each `sh` block in one
shell, leaving out those marked for another language. Each line of an `output` block must match a
line that the block before it printed, where … stands for anything.
"""

import contextlib
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

TUTORIAL_PORT = "7400"
PATIENCE_SECONDS = 900
MARK = "== next block =="


def read_steps(page, language):
    """The commands to run, each with the lines that they must print."""
    steps, wanted = [], []
    for info, body in re.findall(r"^```([^\n]*)\n(.*?)^```$", page, re.M | re.S):
        kind, *marks = info.split() or [""]
        if kind == "sh":
            wanted = []
            if marks in ([], [language]):
                steps.append((body, wanted))
        elif marks == ["output"]:
            wanted += body.splitlines()
    return steps


def free_base_port():
    """Below the range from which the system picks the ports of outgoing connections."""
    for base in random.sample(range(22000, 23000, 40), 25):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in range(base, base + 40):
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return base
    sys.exit("There are not 40 free ports in a row from 22000 to 22999.")


def run(script, folder):
    """The script's exit status and output, once all that it started has gone."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as log:
        shell = subprocess.Popen(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = shell.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            status = "a timeout"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        log.seek(0)
        return status, log.read()


def main():
    # As an exception, so that the replicas are stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    page, language = sys.argv[1:]
    steps = read_steps(Path(page).read_text(encoding="utf-8"), language)
    checks = sum(len(wanted) for _, wanted in steps)
    if not checks:
        sys.exit(f"{page} has no commands with output to check.")
    script = "".join(f"{commands}echo '{MARK}'\n" for commands, _ in steps)
    with tempfile.TemporaryDirectory() as folder:
        status, output = run(script.replace(TUTORIAL_PORT, str(free_base_port())), folder)
    if status != 0:
        sys.exit(f"{output}\nThe tutorial ended with {status} in block {output.count(MARK) + 1}.")
    for (commands, wanted), printed in zip(steps, output.split(MARK)):
        for line in wanted:
            pattern = ".*".join(map(re.escape, line.split("…")))
            if not re.search(f"^{pattern}$", printed, re.M):
                sys.exit(f"{commands}\nprinted:\n{printed}\nand not:\n{line}")
    print(f"tutorial.py: {len(steps)} blocks ran and {checks} lines matched in {language}")


main()
