"""A gateway that lies: a proxy to a real one, whose mode is the first part of the path. See README.md."""

import argparse
import contextlib
import functools
import gzip
import http.client
import json
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from forgeries import FORGERIES, Json, compact, invented_handover

PROOFS = ("call", "bundle", "receipt", "watch")
EVERYTHING = (*PROOFS, "service", "query")
CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Headers": "authorization, content-type, iaccf-service, last-event-id",
    "Access-Control-Expose-Headers": "retry-after",
}
JSON = {"Content-Type": "application/json"}
EVENTS = {"Content-Type": "text/event-stream"}
HOSTILE_TEXT = "\x1b[2J\x07\r\n\u202e" + "x" * 10_000


@dataclass(frozen=True)
class Mode:
    act: Callable[["Exchange"], None]
    touches: tuple[str, ...]
    spoils: tuple[str, ...]


MODES: dict[str, Mode] = {}
SEEN: defaultdict[str, list[Json]] = defaultdict(list)


class Exchange(BaseHTTPRequestHandler):
    """One request, on a connection that ends with the answer."""

    upstream = ""
    prefix = target = kind = ""
    body = b""

    def log_message(self, format: str, *args: object) -> None:
        pass

    def do_OPTIONS(self) -> None:
        self.start(204, {})

    def do_GET(self) -> None:
        _, self.prefix, rest = self.path.split("/", 2)
        self.target = "/" + rest
        if rest == "seen":
            self.answer(SEEN[self.prefix])
            return
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        route = urlsplit(self.target).path.split("/")[2]
        submitted = "bundle" if b'"bundle"' in self.body else "call"
        self.kind = {"requests": submitted, "receipts": "receipt", "transactions": "watch"}.get(route, route)
        SEEN[self.prefix].append(
            {
                "kind": self.kind,
                "target": self.target,
                "body": self.body.decode(errors="replace"),
                "authorization": self.headers.get("Authorization"),
                "seconds": time.monotonic(),
            }
        )
        mode = MODES[self.prefix.partition(".")[0]]
        # A client that hangs up is what most modes are for.
        with contextlib.suppress(OSError, http.client.HTTPException):
            (mode.act if self.kind in mode.touches else Exchange.relay)(self)

    do_POST = do_GET  # noqa: N815

    def is_first(self) -> bool:
        return sum(seen["kind"] == self.kind for seen in SEEN[self.prefix]) == 1

    def start(self, status: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in (CORS | headers | {"Connection": "close"}).items():
            self.send_header(name, value)
        self.end_headers()

    def send(self, body: bytes, status: int = 200, headers: dict[str, str] = JSON) -> None:
        self.start(status, headers | {"Content-Length": str(len(body))})
        self.wfile.write(body)

    def answer(self, document: object, status: int = 200, headers: dict[str, str] = JSON) -> None:
        self.send(json.dumps(document).encode(), status, headers)

    def problem(self, status: int, code: str, retry_after: str | None = None) -> None:
        headers = JSON | ({"Retry-After": retry_after} if retry_after else {})
        self.answer({"code": code, "error": "So says the liar."}, status, headers)

    def send_in_place(self, body: bytes) -> None:
        """As the whole answer, or as the data of the first event that was asked for."""
        if self.streams():
            first = self.target.partition("from=")[2].partition("&")[0] or "1"
            self.send(f"id: {first}\ndata: ".encode() + body + b"\n\n", headers=EVENTS)
        else:
            self.send(body)

    def streams(self) -> bool:
        return self.target.startswith("/v1/watch")

    def forever(self, piece: bytes, pause: float = 0) -> None:
        while True:
            self.wfile.write(piece)
            time.sleep(pause)

    @contextlib.contextmanager
    def ask(self, target: str, body: bytes | None) -> Iterator[http.client.HTTPResponse]:
        headers = {name: self.headers[name] for name in ("Authorization", "Last-Event-ID") if name in self.headers}
        with contextlib.closing(http.client.HTTPConnection(self.upstream)) as connection:
            connection.request("GET" if body is None else "POST", target, body, headers)
            with connection.getresponse() as response:
                yield response

    def fetch(self, target: str, body: bytes | None = None) -> Json:
        with self.ask(target, body) as response:
            document: Json = json.load(response)
        return document

    def relay(
        self,
        edit: Callable[[Json], object] = lambda _: None,
        events: Callable[[Iterator[Json]], Iterator[Json]] = lambda events: events,
    ) -> None:
        """Passes the real answer on. `edit` changes it, or each transaction; `events` picks among those."""
        with self.ask(self.target, self.body if self.command == "POST" else None) as response:
            if response.status != 200:
                names = ("Content-Type", "Retry-After")
                self.send(response.read(), response.status, {n: v for n in names if (v := response.getheader(n))})
            elif self.streams():
                self.start(200, EVENTS)
                for event in events(self.transactions(response)):
                    index = event["index"]
                    edit(event)
                    self.wfile.write(f"id: {index}\ndata: {json.dumps(event)}\n\n".encode())
            else:
                document = json.load(response)
                if "transactions" in document:
                    document["transactions"] = list(events(iter(document["transactions"])))
                for part in document.get("transactions", [document]):
                    edit(part)
                self.answer(document)

    def transactions(self, stream: http.client.HTTPResponse) -> Iterator[Json]:
        for line in stream:
            if line.startswith(b":"):
                self.wfile.write(b":\n\n")
            elif line.startswith(b"data:") and "index" in (event := json.loads(line[5:])):
                yield event

    def forge(self, forgery: Callable[[Json], object]) -> None:
        def edit(document: Json) -> None:
            for proof in document.get("receipts", [document.get("receipt", document)]):
                forgery(proof)

        self.relay(edit)

    def give_receipts(self, receipts: list[Json]) -> None:
        self.answer(compact(receipts) if "form=compact" in self.target else {"receipts": receipts})


def mode(name: str, touches: tuple[str, ...], act: Callable[[Exchange], None], harmless: bool = False) -> None:
    MODES[name] = Mode(act, touches, () if harmless else touches)


def lie(*touches: str, harmless: bool = False) -> Callable[[Callable[[Exchange], None]], None]:
    return lambda act: mode(act.__name__.replace("_", "-"), touches, act, harmless)


mode("honest", (), Exchange.relay)

# False proofs.

for forgery in FORGERIES:
    mode(forgery.__name__.replace("_", "-"), PROOFS, functools.partial(Exchange.forge, forgery=forgery))


@lie(*PROOFS, "service")
def forged_handover(exchange: Exchange) -> None:
    handover = invented_handover(exchange.fetch("/v1/receipts/1"), exchange.fetch("/v1/service")["genesis"])
    exchange.forge(lambda proof: proof["handovers"].append(handover))


@lie(*PROOFS)
def other_transaction(exchange: Exchange) -> None:
    def other(index: int) -> Json:
        return exchange.fetch(f"/v1/receipts/{2 if index == 1 else 1}")

    if exchange.kind == "watch":
        exchange.relay(lambda event: event.update(receipt=other(event["index"])))
    elif exchange.kind == "receipt":
        exchange.answer(other(int(exchange.target.rpartition("/")[2])))
    else:
        exchange.give_receipts([other(0)])


@lie("call", "bundle")
def no_results(exchange: Exchange) -> None:
    exchange.relay(lambda answer: answer["outcomes" if "outcomes" in answer else "receipts"].clear())


@lie("call", "bundle")
def extra_result(exchange: Exchange) -> None:
    def repeat_last(answer: Json) -> None:
        results = answer["outcomes" if "outcomes" in answer else "receipts"]
        results.append(results[-1])

    exchange.relay(repeat_last)


@lie("bundle")
def false_cut(exchange: Exchange) -> None:
    exchange.give_receipts(exchange.fetch("/v1/requests", exchange.body)["receipts"][:-1])


# False feeds.


@lie("watch")
def skipped_event(exchange: Exchange) -> None:
    exchange.relay(events=lambda events: (event for event in events if event["index"] % 2))


@lie("watch")
def events_without_receipts(exchange: Exchange) -> None:
    exchange.relay(lambda event: event.pop("receipt", None))


@lie("watch")
def withheld_events(exchange: Exchange) -> None:
    if not exchange.streams():
        exchange.relay(events=lambda _: iter(()))
        return
    exchange.start(200, EVENTS)
    exchange.forever(b":\n\n", 0.05)


@lie("watch", harmless=True)
def one_event_a_stream(exchange: Exchange) -> None:
    exchange.relay(events=lambda events: (event for _, event in zip(range(1), events, strict=False)))


@lie("watch", harmless=True)
def false_summary(exchange: Exchange) -> None:
    exchange.relay(lambda event: event.update(procedure="forged", client="00" * 32, result={"value": "forged"}))


# What no receipt covers.

for name, index in {"huge": 2**64 - 1, "ahead": 10**6, "negative": -1}.items():
    edit = functools.partial(dict.update, min_index=index)
    mode(f"min-index-{name}", ("service",), functools.partial(Exchange.relay, edit=edit))


@lie("service", harmless=True)
def min_index_stale(exchange: Exchange) -> None:
    exchange.relay(lambda service: service.update(min_index=1, handovers=[]))


@lie("service")
def other_service(exchange: Exchange) -> None:
    def edit(service: Json) -> None:
        service["service"], service["genesis"]["salt"] = "00" * 32, "00" * 16

    exchange.relay(edit)


@lie("query", harmless=True)
def false_query(exchange: Exchange) -> None:
    exchange.answer({"index": 1, "result": {"value": "forged"}})


# False errors.

mode("refused", EVERYTHING, lambda exchange: exchange.problem(403, "unlisted"))
mode("outcome-unknown", EVERYTHING, lambda exchange: exchange.problem(504, "outcome_unknown"))
mode("busy", EVERYTHING, lambda exchange: exchange.problem(503, "busy", "1"))
mode("busy-for-years", EVERYTHING, lambda exchange: exchange.problem(503, "busy", "9" * 400))
mode("hostile-text", EVERYTHING, lambda exchange: exchange.answer({"code": HOSTILE_TEXT, "error": HOSTILE_TEXT}, 400))
mode("proxy-error", EVERYTHING, lambda exchange: exchange.send(b"<h1>Oops</h1>", 502, {"Content-Type": "text/html"}))


@lie("call", "bundle")
def expired_but_ran(exchange: Exchange) -> None:
    exchange.fetch(exchange.target, exchange.body)
    exchange.problem(410, "expired")


@lie(*EVERYTHING, harmless=True)
def busy_once(exchange: Exchange) -> None:
    if exchange.is_first():
        exchange.problem(503, "busy", "1")
    else:
        exchange.relay()


@lie("call", "bundle", harmless=True)
def first_answer_lost(exchange: Exchange) -> None:
    if exchange.is_first():
        exchange.fetch(exchange.target, exchange.body)
    else:
        exchange.relay()


@lie(*EVERYTHING)
def redirect(exchange: Exchange) -> None:
    location = f"http://{exchange.headers['Host']}/honest.after-{exchange.prefix}{exchange.target}"
    exchange.send(b"", 307, {"Location": location})


# Broken HTTP and JSON.

for name, body in {
    "empty-body": b"",
    "not-json": b"{not json",
    "not-utf8": b'{"\xff\xfe": 1}',
    "deep-json": b"[" * 200_000 + b"]" * 200_000,
    "long-number": b'{"index": ' + b"9" * 1_000_000 + b"}",
    "wrong-shape": b'[{"receipts": 1}]',
    "empty-object": b"{}",
}.items():
    mode(name, EVERYTHING, functools.partial(Exchange.send_in_place, body=body))

mode("hang-up", EVERYTHING, lambda _: None)


@lie(*EVERYTHING)
def hang(exchange: Exchange) -> None:
    exchange.rfile.read()


@lie(*EVERYTHING)
def not_http(exchange: Exchange) -> None:
    exchange.wfile.write(b"\x00\xff not HTTP\r\n\r\n")


@lie(*EVERYTHING)
def truncated(exchange: Exchange) -> None:
    exchange.start(200, JSON | {"Content-Length": str(2**50)})
    exchange.wfile.write(b'{"index": ')


@lie(*EVERYTHING)
def drip_headers(exchange: Exchange) -> None:
    exchange.wfile.write(b"HTTP/1.1 200 OK\r\nX-Drip: ")
    exchange.forever(b"x", 0.05)


@lie(*EVERYTHING)
def endless_headers(exchange: Exchange) -> None:
    exchange.wfile.write(b"HTTP/1.1 200 OK\r\n")
    exchange.forever(b"X-More: more\r\n" * 1000)


@lie(*EVERYTHING)
def drip_body(exchange: Exchange) -> None:
    exchange.start(200, EVENTS if exchange.streams() else JSON)
    exchange.forever(b" ", 0.05)


@lie(*EVERYTHING)
def endless_body(exchange: Exchange) -> None:
    exchange.start(200, EVENTS if exchange.streams() else JSON)
    exchange.forever(b" " * 65536)


@lie(*EVERYTHING)
def endless_error(exchange: Exchange) -> None:
    exchange.start(400, JSON)
    exchange.forever(b" " * 65536)


@lie("watch")
def endless_event(exchange: Exchange) -> None:
    exchange.start(200, EVENTS)
    exchange.forever(b"data: " + b" " * 65536 + b"\n")


@lie(*EVERYTHING)
def gzip_bomb(exchange: Exchange) -> None:
    exchange.start(200, (EVENTS if exchange.streams() else JSON) | {"Content-Encoding": "gzip"})
    exchange.forever(gzip.compress(b" " * 2**20) * 64)


class Server(ThreadingHTTPServer):
    request_queue_size = 256


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("upstream", nargs="?", help="a real gateway's http:// URL; without it, only list the modes")
    upstream = parser.parse_args().upstream
    modes = {name: {"spoils": mode.spoils} for name, mode in MODES.items()}
    if upstream is None:
        print(json.dumps({"modes": modes}))
        return
    Exchange.upstream = urlsplit(upstream).netloc
    server = Server(("127.0.0.1", 0), Exchange)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(json.dumps({"url": f"http://127.0.0.1:{server.server_port}", "modes": modes}), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
