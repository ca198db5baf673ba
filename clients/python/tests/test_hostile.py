"""Gateways that hold retired replicas' keys, that send only to cost the client, or that refuse for the others."""

import asyncio
import contextlib
import dataclasses
import json
import socket
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import iaccf
from harness import Service, put, running_service
from iaccf import _codec, _hashes, _http, _wire


@contextlib.contextmanager
def serving(bodies: dict[str, bytes]) -> Iterator[str]:
    """A gateway that has these answers for these paths."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            body = bodies.get(self.path.partition("?")[0])
            with contextlib.suppress(OSError):
                self.send_response(404 if body is None else 200)
                self.end_headers()
                self.wfile.write(body or b"")

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def forge(service: Service, true: iaccf.Receipt, index: int) -> bytes:
    """A receipt for `index`, signed with the founding replicas' keys."""
    with service.client() as client:
        request = client.sign(*put("forged"), min_index=index)
    model = true._document()
    transaction = dataclasses.replace(model.transaction, request=request._request)
    digest = _hashes.request_digest(request._id, request._request.authenticator)
    root = _hashes.transaction_leaf(digest, index, transaction.outcome)
    header = dataclasses.replace(model.header, seq=index, first_index=index, count=1, transactions_root=root)
    keys = {key._public: key for key in map(iaccf.Key.load, service.folder.rglob("*.key"))}
    vote = _hashes.vote(_hashes.batch_reference(header), bytes(32))
    quorum = enumerate(service.trust()._lineage.epochs[0].configuration.replicas[:3])
    openings = tuple(_wire.Opening(at, bytes(32), keys[replica.key]._private.sign(vote)) for at, replica in quorum)
    return _codec.dumps(
        _wire.Receipt(1, index, transaction, (), header, _wire.CommitProof(None, openings), ())
    ).encode()


def test_what_retired_keys_proved_stops_counting_once_their_handover_is_known() -> None:
    with running_service("--view-timeout-ms", "20000") as service:
        with service.client() as client:
            forged = forge(service, client.call(*put("first")), 10**9)
        service.do("vote", actions=[{"set_batch_limits": {"max_batch_transactions": 4}}])
        claim = {"service": service.trust().service, "handovers": [], "min_index": 10**9 + 1}
        with service.client(service.gateways[0]) as client:
            newest = client.call(*put("after")).index
        with (
            serving({"/v1/service": json.dumps(claim).encode(), f"/v1/receipts/{10**9}": forged}) as liar,
            service.client([liar, service.gateways[0]], patience=60) as client,
        ):
            assert client.sign(*put("later")).min_index == newest + 1
            assert client.call(*put("later")).index == newest + 1


def test_expired_takes_the_word_of_every_gateway(service: Service, liar: str) -> None:
    with service.client([f"{liar}/expired-but-ran", f"{liar}/refused"], patience=60) as client:
        request = client.sign(*put("ran"), min_index=1)
        with pytest.raises(iaccf.RefusedError) as refused:
            client.submit(request)
    assert refused.value.code == "unlisted"
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{unheard.getsockname()[1]}"
        # No other refusal waits for a gateway that is down.
        with service.client([down, f"{liar}/refused"]) as client, pytest.raises(iaccf.RefusedError):
            client.submit(request)
        with (
            service.client([f"{liar}/expired-but-ran", down], timeout=3) as client,
            pytest.raises(iaccf.OutcomeUnknownError),
        ):
            client.submit(request)


def test_an_answer_of_countless_values_is_not_built(service: Service) -> None:
    with (
        serving({"/v1/receipts/1": b"[" + b"[]," * 3_000_000 + b"[]]"}) as url,
        service.client(url) as client,
        pytest.raises(iaccf.UnavailableError, match="over 2097152 values"),
    ):
        client.receipt(1)


def test_commas_in_text_are_not_values() -> None:
    text = '\\",[{' * 2**20
    assert _codec.parse(json.dumps([text, "\\", text]).encode()) == [text, "\\", text]


def test_a_stream_of_empty_lines_is_dropped() -> None:
    async def follow(url: str) -> None:
        link = _http.Link(iaccf.Gateway(url), "00" * 32)
        try:
            await anext(link.events("/v1/watch", lambda: None), None)
        finally:
            await link.close()

    with serving({"/v1/watch": b"\n" * 20_000}) as url, pytest.raises(_http.Failure, match="lines with no event"):
        asyncio.run(follow(url))


def test_a_query_keeps_the_characters_of_its_result(service: Service) -> None:
    with service.client() as client:
        client.call(*put("accent", "é"))
        assert client.query("kv.get", {"key": "accent"}).result_text == '{"value":"é"}'


def test_a_second_byte_order_mark_is_refused_as_by_the_other_verifiers(service: Service) -> None:
    assert iaccf.Trust("\ufeff" + service.genesis.read_text()).service == service.trust().service
    with pytest.raises(iaccf.VerificationError, match="json-syntax"):
        iaccf.Trust("\ufeff\ufeff" + service.genesis.read_text())
