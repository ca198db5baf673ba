"""Runs four real replicas and two gateways on free loopback ports, and breaks them on request. See README.md."""

import argparse
import contextlib
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Json = dict[str, Any]

PATIENCE_SECONDS = 240
REPLICAS = 4
FIRST_GATEWAY_OFFSET = 80


class HarnessError(Exception):
    pass


@contextlib.contextmanager
def hundred_ports() -> Iterator[int]:
    """The first of 100 free ports below the ephemeral range. The last stays bound, to keep other runs away."""
    for base in random.sample(range(24000, 26000, 100), 20):
        with socket.socket() as claim:
            try:
                claim.bind(("127.0.0.1", base + 99))
                claim.listen()
                for port in range(base, base + 99):
                    with socket.socket() as probe:
                        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                        probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            yield base
            return
    raise HarnessError("there are not 100 free ports in a row from 24000 to 25999")


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while (found := probe()) is None:
        if time.monotonic() > deadline:
            raise HarnessError(f"gave up waiting for {what}")
        time.sleep(0.05)
    return found


class Service:
    def __init__(self, binary: str, folder: Path, base_port: int) -> None:
        self.binary, self.folder, self.base_port = binary, folder, base_port
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.replica_folders = {f"replica-{number}": f"replica-{number}" for number in range(REPLICAS)}
        self.replicas_made = REPLICAS
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("IACCF_")}
        self.environment["IACCF_PROFILE"] = str(folder / "client.toml")

    def found(self, init_options: Sequence[str]) -> Json:
        self.run("local", "init", "--dir", ".", "--base-port", str(self.base_port), *init_options)
        self.start_replicas()
        self.primary()
        return {
            "folder": str(self.folder),
            "genesis": str(self.folder / "genesis.json"),
            "key": str(self.folder / "client.key"),
            "profile": str(self.folder / "client.toml"),
            "gateways": [self.start_gateway(number)["url"] for number in range(2)],
        }

    def run(self, *arguments: str, stdin: str = "", check: bool = True) -> Json:
        document: Json = json.loads(self.output(*arguments, stdin=stdin, check=check))
        return document

    def output(self, *arguments: str, stdin: str = "", check: bool = True) -> str:
        done = subprocess.run(
            [self.binary, *arguments, "--json"],
            cwd=self.folder,
            env=self.environment,
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
        if check and done.returncode:
            raise HarnessError(f"iaccf {' '.join(arguments)} exited with {done.returncode}: {done.stdout}{done.stderr}")
        return done.stdout

    def spawn(self, name: str, *arguments: str) -> None:
        with open(self.folder / f"{name}.log", "ab") as log:
            self.processes[name] = subprocess.Popen(
                [self.binary, *arguments],
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def kill(self, name: str) -> None:
        if process := self.processes.pop(name, None):
            process.kill()
            process.wait()

    def stop(self) -> None:
        for name in list(self.processes):
            self.kill(name)

    def primary(self) -> str:
        def probe() -> str | None:
            replicas = self.run("status", check=False).get("replicas", [])
            leaders = [one for one in replicas if one.get("primary") and one["name"] in self.processes]
            return str(max(leaders, key=lambda one: one["view"])["name"]) if leaders else None

        return wait_for("a primary", probe)

    def start_replicas(self) -> Json:
        stopped = [name for name in self.replica_folders if name not in self.processes]
        for name in stopped:
            self.spawn(name, "replica", "run", "--config", f"{self.replica_folders[name]}/replica.toml")
        return {"started": stopped}

    def kill_primary(self) -> Json:
        name = self.primary()
        self.kill(name)
        return {"killed": name}

    def start_gateway(self, number: int, options: Sequence[str] = ()) -> Json:
        name, port = f"gateway-{number}", self.base_port + FIRST_GATEWAY_OFFSET + number
        self.kill(name)
        self.spawn(name, "gateway", "--listen", f"127.0.0.1:{port}", *options)

        def listens() -> bool | None:
            if self.processes[name].poll() is not None:
                raise HarnessError(f"{name} has stopped: {(self.folder / f'{name}.log').read_text()}")
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return True
            return None

        wait_for(name, listens)
        return {"url": f"http://127.0.0.1:{port}", "port": port}

    def kill_gateway(self, number: int) -> Json:
        self.kill(f"gateway-{number}")
        return {"killed": f"gateway-{number}"}

    def vote(self, actions: list[Json]) -> Json:
        def gov(member: int, *arguments: str, stdin: str = "") -> Json:
            options = ["--key", f"member-{member}.key", "--timeout", str(PATIENCE_SECONDS)]
            return self.run("gov", *arguments, *options, stdin=stdin)

        proposal = gov(0, "propose", "-", stdin=json.dumps({"actions": actions}))["proposal"]
        for member in range(REPLICAS):
            if (answer := gov(member, "vote", proposal, "yes"))["state"] == "passed":
                return answer
        raise HarnessError(f"the proposal did not pass: {answer}")

    def new_replica(self, number: int, *options: str) -> str:
        """Makes the folder for one that takes the name of replica `number`."""
        name, folder = f"replica-{number}", f"replica-{self.replicas_made}"
        port = self.base_port + 10 * REPLICAS + 3 * (self.replicas_made - REPLICAS)
        self.replicas_made += 1
        self.run(
            *("replica", "init", "--dir", folder, "--name", name, "--member-key", f"member-{number}.key"),
            *("--peer-addr", f"127.0.0.1:{port}", *options),
            *("--client-addr", f"127.0.0.1:{port + 1}", "--admin-addr", f"127.0.0.1:{port + 2}"),
        )
        return folder

    def replace_replica(self, number: int = REPLICAS - 1) -> Json:
        name, folder = f"replica-{number}", self.new_replica(number, "--genesis", "genesis.json")
        # The old one serves its successors, and then exits by itself.
        if name in self.processes:
            self.processes[f"retired before {folder}"] = self.processes.pop(name)
        self.replica_folders[name] = folder
        self.spawn(name, "replica", "run", "--config", f"{folder}/replica.toml")
        endorsement = json.loads((self.folder / folder / "endorsement.json").read_text(encoding="utf-8"))
        return self.vote([{"rotate_replica_key": endorsement}])

    def back_up(self) -> Json:
        newest = str(self.run("query", "kv.get", '{"key": ""}', "--timeout", str(PATIENCE_SECONDS))["index"])
        data = f"{self.replica_folders['replica-0']}/data"

        def export() -> Json | None:
            shutil.rmtree(self.folder / "backup", ignore_errors=True)
            self.run("ledger", "export", "--data", data, "--out", "backup")
            return {} if self.output("ledger", "show", "--data", "backup", "--from", newest) else None

        return wait_for("a whole backup", export)

    def succeed(self) -> Json:
        gateways = [name for name in self.processes if name.startswith("gateway-")]
        self.stop()
        self.replica_folders = {"replica-0": (folder := self.new_replica(0))}
        new = ["--replica", f"{folder}/endorsement.json", "--out", folder]
        self.run("successor", "draft", "--genesis", "genesis.json", "--data", "backup", *new)
        for member in range(REPLICAS - 1):
            self.run("successor", "sign", folder, "--key", f"member-{member}.key")
        terms = self.run("successor", "finish", folder)
        self.run("successor", "adopt", f"{folder}/genesis.json")
        shutil.copy(self.folder / folder / "genesis.json", self.folder)
        self.start_replicas()
        self.primary()
        for name in gateways:
            self.start_gateway(int(name.removeprefix("gateway-")))
        return terms | {"history": str(self.folder / folder / f"history-{terms['service'][:16]}.ids")}

    def obey(self, line: str) -> Json:
        commands: list[Callable[..., Json]] = [
            self.kill_primary,
            self.start_replicas,
            self.kill_gateway,
            self.start_gateway,
            self.vote,
            self.replace_replica,
            self.back_up,
            self.succeed,
        ]
        try:
            order = json.loads(line)
            return {command.__name__: command for command in commands}[order.pop("do")](**order)
        except (HarnessError, KeyError, TypeError, ValueError) as error:
            return {"error": f"{type(error).__name__}: {error}"}


def main() -> None:
    # As an exception, so that the children are stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to `iaccf local init`.")
    _, init_options = parser.parse_known_args()
    binary = os.environ.get("IACCF_BINARY") or sys.exit("IACCF_BINARY must name the iaccf binary")
    with tempfile.TemporaryDirectory(prefix="iaccf-service-") as folder, hundred_ports() as base_port:
        service = Service(os.path.abspath(binary), Path(folder), base_port)
        try:
            print(json.dumps(service.found(init_options)), flush=True)
            for line in sys.stdin:
                print(json.dumps(service.obey(line)), flush=True)
        finally:
            service.stop()


if __name__ == "__main__":
    main()
