"""Reads gateways' answers, verifying all that can be."""

import json
from typing import Any

from . import _codec, _verify, _wire
from ._answers import Receipt, UnverifiedAnswer
from ._errors import VerificationError, require
from ._http import Failure, Link
from ._lineage import Lineage


def member(document: Any, key: str, kind: Any) -> Any:
    """Other keys are ignored, since a later gateway may add some."""
    require(isinstance(document, dict) and key in document, "json-keys", f"the key {key} is missing")
    return _codec.read(kind, document[key])


def receipt_at(lineage: Lineage, document: _wire.Receipt, index: int) -> Receipt:
    require(document.index == index, "own-request", f"it gave transaction {document.index} in place of {index}")
    return _verify.receipt(lineage, document)


async def fetch_receipt(link: Link, lineage: Lineage, index: int, *, should_exist: bool) -> Receipt:
    try:
        body = await link.fetch(f"/v1/receipts/{index}")
    except Failure as failure:
        if should_exist and failure.refusal == "not_found":
            # Replicas learn of a commit a moment after its client, so it is worth asking again.
            raise Failure(f"it has no receipt for transaction {index}, which should have committed") from None
        raise
    return receipt_at(lineage, _codec.loads(_wire.Receipt, body), index)


async def fetch_min_index(link: Link, lineage: Lineage) -> int:
    """The gateway's claim. Its handovers are verified and remembered on the way."""
    document = _codec.parse(await link.fetch("/v1/service"))
    service = member(document, "service", _wire.Digest)
    require(service == lineage.service, "service", f"it serves {service.hex()}, and not the service of your genesis")
    lineage.learn(member(document, "handovers", tuple[_wire.Handover, ...]))
    return int(member(document, "min_index", _codec.U64))


def query_answer(body: bytes) -> UnverifiedAnswer:
    # The result is any JSON, so the strict parser will not do.
    try:
        text = _codec.decode_answer(body)
        document = json.loads(text, parse_int=_short_integer, parse_constant=_codec.refuse_constant)
        index = member(document, "index", _codec.U64)
        if "error" in document:
            return UnverifiedAnswer(index, None, member(document, "error", str))
        if "result_text" in document:
            return UnverifiedAnswer(index, member(document, "result_text", str), None)
        result = json.dumps(document["result"], ensure_ascii=False, separators=(",", ":"))
        return UnverifiedAnswer(index, _codec.read(str, result), None)
    except (ValueError, RecursionError, KeyError) as error:
        raise VerificationError(f"it is no answer to a query: {type(error).__name__}", "json-syntax") from None


def _short_integer(digits: str) -> int:
    # A gateway gives a result with a longer one as `result_text`.
    if len(digits) > 100:
        raise ValueError(digits)
    return int(digits)
