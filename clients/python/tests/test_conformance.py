"""Every case of tests/conformance."""

import json
from collections.abc import Callable
from typing import Any

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

import iaccf
from harness import ROOT
from iaccf import _codec, _hashes, _request, _signatures, _verify, _wire

Case = dict[str, Any]


def load(name: str) -> dict[str, Case]:
    cases = json.loads((ROOT / f"tests/conformance/{name}.json").read_text(encoding="utf-8"))
    assert cases
    return {case["name"]: case for case in cases}


def each(name: str) -> pytest.MarkDecorator:
    return pytest.mark.parametrize("case", (cases := load(name)).values(), ids=cases.keys())


GENESES, HANDOVERS = load("geneses"), load("handovers")


def outcome(case: Case, verify: Callable[[], Any]) -> Any:
    """What `verify` gives; or None, once it has refused a forged case by that case's own rule."""
    if "breaks" not in case:
        return verify()
    with pytest.raises(iaccf.VerificationError) as refusal:
        verify()
    assert refusal.value.rule in {case["breaks"], *case.get("also", [])}
    return None


def trust_of(case: Case) -> iaccf.Trust:
    trust = iaccf.Trust(GENESES[case["genesis"]]["genesis"])
    trust._lineage.learn([_codec.loads(_wire.Handover, HANDOVERS[name]["handover"]) for name in case["known"]])
    return trust


def report_of(receipt: iaccf.Receipt) -> Case:
    document = _codec.loads(_wire.Receipt, receipt.to_json())
    return {
        "index": str(receipt.index),
        "time": str(receipt.time),
        "request": receipt.request_id,
        "client": receipt.client,
        "procedure": receipt.procedure,
        "arguments": receipt.arguments_text,
        "batch": _hashes.batch_id(document.header).hex(),
        "epoch": len(document.handovers),
    } | ({"result": receipt.result_text} if receipt.error is None else {"error": receipt.error})


def signed(case: Case, service: str) -> iaccf.SignedRequest:
    key = iaccf.Key(Ed25519PrivateKey.from_private_bytes(bytes.fromhex(case["seed"])))
    if "calls" in case:
        what: Any = [iaccf.Call(**call) for call in case["calls"]]
    else:
        what = iaccf.Call(case["procedure"], case["arguments"])
    return _request.sign(key, bytes.fromhex(service), what, int(case["min_index"]), bytes.fromhex(case["salt"]))


@each("geneses")
def test_genesis(case: Case) -> None:
    trust = outcome(case, lambda: iaccf.Trust(case["genesis"]))
    if "breaks" not in case:
        assert {"service": trust.service, "configuration": trust._lineage.epochs[0].id.hex()} == case["report"]


@each("receipts")
def test_receipt(case: Case) -> None:
    def filled(text: str) -> str:
        return text.replace("@fill@", case["fill"]["text"] * case["fill"]["times"]) if "fill" in case else text

    trust, sent = trust_of(case), iaccf.SignedRequest.from_json(case["sent"]) if "sent" in case else None
    receipt = outcome(case, lambda: trust.verify(filled(case["receipt"]), sent))
    if "breaks" not in case:
        assert report_of(receipt) == case["report"] | {"arguments": filled(case["report"]["arguments"])}
        assert trust_of(case).verify(receipt.to_json()) == receipt
        assert trust.known_handovers == max(len(case["known"]), case["report"]["epoch"])


@each("bundles")
def test_bundle(case: Case) -> None:
    trust = trust_of(case)
    sent = signed(case, json.loads(case["sent"])["request"]["body"]["service"])
    assert sent == iaccf.SignedRequest.from_json(case["sent"])
    results = outcome(case, lambda: _verify.results(trust._lineage, _codec.loads(_wire.Compact, case["results"]), sent))
    if "breaks" not in case:
        receipts, remaining = results
        paths = [{"path": json.loads(receipt.to_json())["path"]} for receipt in receipts]
        assert [report_of(receipt) | path for receipt, path in zip(receipts, paths, strict=True)] == case["reports"]
        assert [call._asdict() for call in remaining] == case["calls"][len(receipts) :]
        assert [trust.verify(receipt.to_json(), sent) for receipt in receipts] == receipts


@each("signing")
def test_signing(case: Case) -> None:
    request = signed(case, case["service"])
    authenticator = request._request.authenticator
    if bundle := authenticator.bundle:
        signature, digest = bundle.signature, _hashes.bundle_digest(request._id, bundle.signature)
        assert [_hashes.call_id(request._id, at).hex() for at in range(len(request.calls))] == case["call_ids"]
    else:
        signature, digest = authenticator.ed25519, _hashes.request_digest(request._id, authenticator)
        # A bundle is sent only as JSON.
        assert _codec.encode(request._request).hex() == case["encoded"]
    assert (request.id, signature.hex(), digest.hex()) == (case["id"], case["signature"], case["digest"])
    assert json.loads(request.to_json()) == json.loads(case["file"])
    assert iaccf.SignedRequest.from_json(case["file"]) == request
    assert iaccf.Key.from_pem(case["private_pem"]).public_key == case["client"]


@each("signatures")
def test_signature(case: Case) -> None:
    key, message, signature = (bytes.fromhex(case[name]) for name in ("key", "message", "signature"))
    assert _signatures.holds(key, message, signature) == ("breaks" not in case)
    if "breaks" in case:
        is_zip_215 = _signatures.ed_verify(signature, message, key)
        assert ("small-order" if is_zip_215 else "zip-215") in {case["breaks"], *case.get("also", [])}
