"""Usage: follow.py PAGE [--custody] [--then COMMAND]

Runs the page's plain `sh` blocks in one shell, in an empty folder, with $IACCF_BINARY as `iaccf`. Each
line of a `text output` block must match a line that the block before it printed, where … stands for
anything. COMMAND runs last, in the same shell. With --custody, custody.py watches the private keys.
"""

import argparse
import contextlib
import os
import random
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

PATIENCE_SECONDS = 180
MARK = "== next block =="
# The pages use ports 7400 to 7499.
PORT_HUNDREDS = re.compile(r"(?<=127\.0\.0\.1:)74|(?<=--base-port )74")


def read_steps(page: str) -> list[tuple[str, list[str]]]:
    """The commands to run, each with the lines that they must print."""
    steps: list[tuple[str, list[str]]] = []
    for info, body in re.findall(r"^```([^\n]*)\n(.*?)^```$", page, re.M | re.S):
        if info == "sh":
            steps.append((body, []))
        elif info == "text output":
            steps[-1][1].extend(body.splitlines())
    return steps


def free_hundreds() -> int:
    """Below the range from which the system picks the ports of outgoing connections."""
    for hundreds in random.sample(range(230, 240), 10):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in range(100 * hundreds, 100 * hundreds + 100):
                probe = held.enter_context(socket.socket())
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(("127.0.0.1", port))
            return hundreds
    sys.exit("There are not 100 free ports in a row from 23000 to 23999.")


def run(script: str, folder: Path, tools: Path) -> tuple[int | str, str]:
    """The script's exit status and output, once all that it started has been killed."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("IACCF_", "SSH_"))}
    with open(folder / "output.log", "w+", encoding="utf-8") as log:
        shell = subprocess.Popen(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=folder,
            env=inherited | {"PATH": f"{tools}:{os.environ['PATH']}"},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        status: int | str = "a timeout"
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                status = shell.wait(PATIENCE_SECONDS)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        log.seek(0)
        return status, log.read()


def main() -> None:
    # As an exception, so that the replicas are stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("--custody", action="store_true")
    parser.add_argument("--then", default="")
    options = parser.parse_args()
    steps = read_steps(options.page.read_text(encoding="utf-8"))
    checks = sum(len(wanted) for _, wanted in steps)
    if not checks:
        sys.exit(f"{options.page} has no commands with output to check.")

    with tempfile.TemporaryDirectory() as scratch:
        folder, tools = Path(scratch, "work").resolve(), Path(scratch, "bin")
        folder.mkdir()
        tools.mkdir()
        custody = [sys.executable, "-S", str(Path(__file__).resolve().with_name("custody.py")), str(folder)]
        watch = shlex.join(custody) if options.custody else ":"
        binary = shlex.quote(os.environ["IACCF_BINARY"])
        (tools / "iaccf").write_text(f'#!/bin/sh\n{watch} "$@" || exit 99\nexec {binary} "$@"\n')
        (tools / "iaccf").chmod(0o755)
        script = "".join(f"{commands}{watch}\necho '{MARK}'\n" for commands, _ in steps) + options.then
        status, output = run(PORT_HUNDREDS.sub(str(free_hundreds()), script), folder, tools)

    if status != 0 or "custody.py:" in output:
        sys.exit(f"{output}\n{options.page} failed, ending with {status} in block {output.count(MARK) + 1}.")
    for (commands, wanted), printed in zip(steps, output.split(MARK)):
        for line in wanted:
            if not re.search("^" + ".*".join(map(re.escape, line.split("…"))) + "$", printed, re.M):
                sys.exit(f"{commands}\nprinted:\n{printed}\nand not:\n{line}")
    print(f"{options.page}: {len(steps)} blocks ran and {checks} lines matched")


if __name__ == "__main__":
    main()
