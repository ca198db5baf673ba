"""Every mode of the lying gateway, alone and beside an honest one."""

import asyncio
import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest

import iaccf
from harness import LONG, Service, only_once, program, put, seen

with program("liar.py") as listing:
    SPOILS = {name: mode["spoils"] for name, mode in json.load(listing.stdout)["modes"].items()}

# The client gives up at once on these, and says this.
CAUGHT = {
    "wrong-result": "rule (span|transaction-path)",
    "wrong-path": "rule (span|transaction-path)",
    "wrong-time": "rule (vote-signature|descendant)",
    "no-openings": "rule quorum",
    "too-few-openings": "rule quorum",
    "repeated-opening": "rule signer-order",
    "wrong-nonce": "rule vote-signature",
    "wrong-client-signature": "rule (span|transaction-path)",
    "later-version": "rule version",
    "fractional-index": "rule json-integer",
    "index-past-64-bits": "rule json-integer",
    "null-commit": "rule json-type",
    "forged-handover": "rule next-configuration",
    "other-transaction": "rule (span|own-request)",
    "no-results": "rule outcome-count",
    "extra-result": "rule outcome-count",
    "false-cut": "rule cut",
    "skipped-event": "gave transaction 3 in place of 2",
    "events-without-receipts": "receipt is missing",
    "min-index-negative": "rule json-integer",
    "other-service": "not the service of your genesis",
    "redirect": "never followed",
    "not-json": "rule json-syntax",
    "not-utf8": "rule json-syntax",
    "deep-json": "rule json-syntax",
    "long-number": "rule json-",
    "wrong-shape": "rule json-",
    "empty-body": "rule json-syntax",
    "empty-object": "rule json-keys",
    "endless-body": "over 33554432 bytes",
    "endless-event": "over 33554432 bytes",
    "endless-error": "over 65536 bytes",
}
REFUSED = {"refused": "unlisted: So says", "expired-but-ran": "expired: So says", "hostile-text": r"\\x1b"}
# These never finish an answer, so only impatience gets past them.
STALLING = {"hang", "drip-headers", "drip-body", "withheld-events", "gzip-bomb"}


def address(liar: str, mode: str) -> str:
    return f"{liar}/{mode}.{uuid.uuid4().hex}"


async def perform(client: iaccf.AsyncClient, what: str) -> None:
    """Does one kind of thing, and insists on the true answer."""
    key = uuid.uuid4().hex
    if what == "service":
        assert (await client.call(*only_once(key))).result == {}
    elif what == "call":
        assert (await client.submit(await client.sign(*only_once(key), min_index=1))).result == {}
    elif what == "bundle":
        request = await client.sign_many([only_once(f"{key}{number}") for number in range(3)], min_index=1)
        receipts, remaining = await client.submit_many(request)
        assert ([receipt.result for receipt in receipts], remaining) == ([{}] * 3, [])
    elif what == "receipt":
        assert (await client.receipt(2)).arguments == put("second")[1]
    elif what == "query":
        assert (await client.query("kv.get", {"key": "first"})).result == {"value": "v"}
    else:
        keys = [(receipt.procedure, receipt.arguments["key"]) async for receipt in client.watch(1, 4)]
        assert keys == [("kv.put", "first"), ("kv.put", "second"), ("kv.put", "third")]


def attempt_each(service: Service, gateways: list[str], kinds: list[str], **options: float) -> dict[str, Any]:
    """What each kind of thing raises, or None, with a new client for each so that the first gateway goes first."""

    async def attempt(what: str) -> None:
        async with service.client(gateways, iaccf.AsyncClient, **options) as client:
            # Nothing tells a feed that withholds from a ledger that is idle.
            await asyncio.wait_for(perform(client, what), 2 * options.get("timeout", LONG) if what == "watch" else None)

    async def main() -> list[Any]:
        return await asyncio.gather(*map(attempt, kinds), return_exceptions=True)

    return dict(zip(kinds, asyncio.run(main()), strict=True))


@pytest.mark.parametrize("mode", [mode for mode, spoils in SPOILS.items() if spoils])
def test_a_liar_alone_causes_only_clear_errors(service: Service, liar: str, mode: str) -> None:
    complaint = (CAUGHT | REFUSED).get(mode)
    errors = attempt_each(service, [address(liar, mode)], SPOILS[mode], timeout=LONG if complaint else 0.25)
    for what, error in errors.items():
        if what == "watch" and not complaint and isinstance(error, asyncio.TimeoutError):
            continue
        if mode in REFUSED:
            expected: type = iaccf.RefusedError
        else:
            expected = iaccf.OutcomeUnknownError if what in ("call", "bundle") else iaccf.UnavailableError
        with pytest.raises(expected, match=complaint):
            raise error or AssertionError(f"{what} was believed")
        assert str(error).isprintable()
        assert len(str(error)) < 2000
        if what in ("call", "bundle"):
            assert isinstance(error.request, iaccf.SignedRequest)


@pytest.mark.parametrize("mode", [mode for mode, spoils in SPOILS.items() if spoils])
def test_a_liar_stops_nothing_when_another_is_honest(service: Service, liar: str, mode: str) -> None:
    url = address(liar, mode)
    errors = attempt_each(service, [url, service.gateways[0]], SPOILS[mode], patience=0.05 if mode in STALLING else 60)
    assert errors == dict.fromkeys(SPOILS[mode])
    if mode not in STALLING:
        assert all(seen(url, what) for what in SPOILS[mode] if what != "watch")


@pytest.mark.parametrize("mode", [mode for mode, spoils in SPOILS.items() if not spoils and mode != "false-query"])
def test_a_harmless_lie_changes_nothing(service: Service, liar: str, mode: str) -> None:
    kinds = ["service", "call", "bundle", "receipt", "query", "watch"]
    assert attempt_each(service, [address(liar, mode)], kinds) == dict.fromkeys(kinds)


def test_the_blocking_client_gets_past_many_liars_at_once(service: Service, liar: str) -> None:
    liars = [address(liar, mode) for mode in ("hang", "drip-headers", "refused", "no-openings", "min-index-huge")]
    with service.client([*liars, service.gateways[0]], patience=0.05) as client:
        receipt = client.call(*only_once(uuid.uuid4()))
        assert (receipt.result, next(client.watch(receipt.index))) == ({}, receipt)


def test_a_query_can_be_made_up(service: Service, liar: str) -> None:
    with service.client(address(liar, "false-query")) as client:
        assert client.query("kv.get", {"key": "first"}).result == {"value": "forged"}


def test_a_retry_sends_the_same_bytes(service: Service, liar: str, kind: type) -> None:
    with service.client(url := address(liar, "first-answer-lost"), kind) as client:
        assert client.call(*only_once(uuid.uuid4())).result == {}
    bodies = [request["body"] for request in seen(url, "call")]
    assert (len(bodies) > 1, len(set(bodies))) == (True, 1)


def test_retry_after_is_honoured(service: Service, liar: str) -> None:
    with service.client(url := address(liar, "busy-once")) as client, ThreadPoolExecutor() as pool:
        called = pool.submit(client.submit, client.sign(*put("busy"), min_index=1))
        assert next(client.watch(1)).index < called.result().index
    for what in "call", "watch":
        first, second, *_ = seen(url, what)
        assert second["seconds"] - first["seconds"] >= 0.99


def test_a_refusal_beside_a_doubt_is_an_unknown_outcome(service: Service, liar: str) -> None:
    with service.client([address(liar, "refused"), address(liar, "no-openings")]) as client:
        request = client.sign(*put("doubted"), min_index=1)
        with pytest.raises(iaccf.OutcomeUnknownError, match=r"unlisted.*quorum"):
            client.submit(request)


def test_a_token_goes_to_its_own_gateway_alone(service: Service, liar: str, kind: type) -> None:
    redirecting, other = address(liar, "redirect"), address(liar, "honest")
    with service.client([iaccf.Gateway(redirecting, token="secret"), other], kind, patience=60) as client:
        assert client.receipt(1).index == 1
    assert [request["authorization"] for request in seen(redirecting, "receipt")] == ["Bearer secret"]
    assert {request["authorization"] for request in seen(other, "receipt")} == {None}
    assert seen(redirecting.replace("/redirect.", "/honest.after-redirect."), "receipt") == []
