"""Every case of tests/conformance."""

import json
import pickle
from collections.abc import Callable
from pathlib import Path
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
    named = {
        "lost": iaccf.LostReceiptError,
        "contested": iaccf.ContestedReceiptError,
        "rival": iaccf.RivalSuccessorError,
    }
    assert type(refusal.value) is named.get(refusal.value.rule, iaccf.VerificationError)
    copied = pickle.loads(pickle.dumps(refusal.value))
    assert (str(copied), list(getattr(copied, "signers", []))) == (str(refusal.value), case.get("signers", []))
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

    def verify(trust: iaccf.Trust, text: str) -> iaccf.Receipt:
        if "history" in case:
            trust.add_history(bytes.fromhex("".join(case["history"])))
        return trust.verify(text, sent)

    receipt = outcome(case, lambda: verify(trust, filled(case["receipt"])))
    if "breaks" not in case:
        assert report_of(receipt) == case["report"] | {"arguments": filled(case["report"]["arguments"])}
        assert verify(trust_of(case), receipt.to_json()) == receipt
        learnt = case["report"]["epoch"] if receipt.service == trust.service else 0
        assert trust.known_handovers == max(len(case["known"]), learnt)


@each("moves")
def test_move(case: Case, tmp_path: Path) -> None:
    trust, successor = trust_of(case), GENESES[case["successor"]]
    moved = outcome(case, lambda: trust.adopt(successor["genesis"]))
    assert trust.service == GENESES[case["genesis"]]["report"]["service"]
    assert "breaks" in case or moved.service == successor["report"]["service"]
    if case.get("breaks") in (None, "ignored-handover"):
        # A program that is simply given the new genesis is held to its saved handovers in the same way.
        trust.save_handovers(path := tmp_path / "handovers.json")
        saved = path.read_bytes()
        outcome(case, lambda: iaccf.Trust(successor["genesis"]).save_handovers(path))
        assert path.read_bytes() == saved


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
