"""Drives the programs of clients/testing, the command line, and either client."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import iaccf

ROOT = Path(__file__).resolve().parents[3]
TESTING = ROOT / "clients/testing"
# For whatever must succeed, however slow the machine is.
LONG = 240


@contextlib.contextmanager
def program(name: str, *arguments: str) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, TESTING / name, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def cli(*arguments: object, expect: int = 0) -> str:
    command = [os.environ["IACCF_BINARY"], *map(str, arguments)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == expect, done.stdout + done.stderr
    return done.stdout


class Service:
    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process = process
        ready = json.loads(process.stdout.readline())
        self.folder, self.genesis, self.gateways = Path(ready["folder"]), Path(ready["genesis"]), ready["gateways"]
        self.profile, self.key = ready["profile"], iaccf.Key.load(ready["key"])

    def do(self, what: str, **fields: object) -> dict[str, Any]:
        print(json.dumps({"do": what, **fields}), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline())
        assert "error" not in answer
        return answer

    def trust(self) -> iaccf.Trust:
        return iaccf.Trust.load(self.genesis)

    def client(self, gateways: Any = None, kind: Any = iaccf.Client, trust: Any = None, **options: float) -> Any:
        return kind(gateways or self.gateways, trust or self.trust(), self.key, **{"timeout": LONG} | options)

    def cli(self, *arguments: object, expect: int = 0) -> str:
        return cli(*arguments, "--profile", self.profile, "--timeout", LONG, "--json", expect=expect)

    def verify_with_cli(self, receipt: iaccf.Receipt, folder: Path) -> None:
        receipt.save(path := folder / f"{receipt.index}.json")
        report = json.loads(cli("receipt", "verify", path, "--genesis", self.genesis, "--json"))
        assert_reports(receipt, report)


def assert_reports(receipt: iaccf.Receipt, report: dict[str, Any]) -> None:
    mine = (receipt.index, receipt.request_id, receipt.client, receipt.procedure, receipt.arguments, receipt.time)
    assert mine == tuple(report[key] for key in ("index", "request", "client", "procedure", "arguments", "time"))
    assert receipt.error == report.get("error")
    assert receipt.error is not None or receipt.result == report["result"]


@contextlib.contextmanager
def running_service(*options: str) -> Iterator[Service]:
    with program("service.py", *options) as process:
        yield Service(process)


def seen(url: str, kind: str) -> list[dict[str, Any]]:
    """What a mode of the lying gateway has been sent."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/seen") as response:
        return [request for request in json.load(response) if request["kind"] == kind]


class Awaited:
    """An `AsyncClient` that looks like a `Client`, so that one test serves for both."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.client, self.loop = iaccf.AsyncClient(*arguments, **options), asyncio.new_event_loop()

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.client, name)
        return lambda *arguments, **options: self.loop.run_until_complete(method(*arguments, **options))

    def watch(self, *arguments: int) -> Iterator[iaccf.Receipt]:
        feed = self.client.watch(*arguments)
        while receipt := self.loop.run_until_complete(anext(feed, None)):
            yield receipt

    def __enter__(self) -> "Awaited":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
        self.loop.run_until_complete(self.loop.shutdown_asyncgens())
        assert not asyncio.all_tasks(self.loop)
        self.loop.close()


def put(key: object, value: object = "v") -> tuple[str, dict[str, str]]:
    return "kv.put", {"key": str(key), "value": str(value)}


def only_once(key: object) -> tuple[str, dict[str, str | None]]:
    """A call that fails if it has run before."""
    return "kv.cas", {"key": str(key), "expected": None, "value": "v"}
