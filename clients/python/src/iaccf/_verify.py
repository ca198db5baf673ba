"""Verifies receipts, and the compact answer to a request."""

import dataclasses
import functools
from collections.abc import Callable

from . import _hashes, _signatures, _wire
from ._answers import Receipt, Results
from ._errors import VerificationError, require
from ._lineage import U64_MAX, Lineage
from ._merkle import Span
from ._request import GOVERNANCE, MOST_CALLS, Call, SignedRequest, is_within_size


def _signed(authenticator: _wire.Authenticator, request_id: bytes) -> tuple[bytes, bytes]:
    """The message and the signature of a single request."""
    if authenticator.announcement:
        rules, signature = authenticator.announcement
        return _hashes.announcement(request_id, rules), signature
    if authenticator.ed25519 is None:
        raise VerificationError("it has a bundle where one call must be", "one-call")
    return request_id, authenticator.ed25519


def _check_call(call: Call, is_bundled: bool) -> None:
    require(is_within_size(call), "request-size", "the procedure's name or the arguments are over the limit")
    require(
        not is_bundled or call.procedure not in GOVERNANCE, "bundled-governance", "a bundle holds a governance call"
    )


def _check_request(lineage: Lineage, body: _wire.RequestBody, start: int, message: bytes, signature: bytes) -> None:
    require(body.service == lineage.service, "service", "the request is for another service")
    require(
        body.min_index <= start < min(body.min_index + lineage.request_window, U64_MAX),
        "window",
        "the request ran outside its window",
    )
    require(_signatures.holds(body.client, message, signature), "client-signature", "the client's signature is wrong")


def _same(document: _wire.Receipt) -> _wire.Receipt:
    return document


def _report(
    index: int,
    call: Call,
    body: _wire.RequestBody,
    request_id: bytes,
    reply: _wire.Reply,
    header: _wire.Header,
    document: Callable[[], _wire.Receipt],
) -> Receipt:
    client, service = body.client.hex(), body.service.hex()
    return Receipt(index, reply.result, reply.error, *call, client, request_id.hex(), header.time, service, document)


def receipt(lineage: Lineage, document: _wire.Receipt, sent: SignedRequest | None = None) -> Receipt:
    request, outcome = document.transaction.request, document.transaction.outcome
    body, index, header = request.body, document.index, document.header
    call = Call(body.procedure, body.arguments)
    if bundled := request.authenticator.bundled:
        root = Span([_hashes.call_leaf(_wire.Call(*call))], bundled.position, bundled.count, bundled.path).root
        if root is None or bundled.count > MOST_CALLS:
            raise VerificationError("the call's path does not fit its bundle", "call-path")
        signed_id = _hashes.bundle_id(body, bundled.count, root)
        position, message, signature = bundled.position, signed_id, bundled.signature
        leaf = _hashes.bundled_leaf(_hashes.bundle_digest(signed_id, signature), position, index, outcome)
    else:
        position, signed_id = 0, _hashes.request_id(body)
        message, signature = _signed(request.authenticator, signed_id)
        leaf = _hashes.transaction_leaf(_hashes.request_digest(signed_id, request.authenticator), index, outcome)
    lineage.check_committed(document)
    require(
        Span([leaf], index - header.first_index, header.count, document.path).root == header.transactions_root,
        "transaction-path",
        "the transaction is not in the batch that was committed",
    )
    _check_call(call, is_bundled=bundled is not None)
    _check_request(lineage, body, index - position, message, signature)
    require(sent is None or sent._id == signed_id, "own-request", "it is the receipt of another request")
    request_id = _hashes.call_id(signed_id, position)
    return _report(index, call, body, request_id, outcome.reply, header, functools.partial(_same, document))


def _single_receipt(sent: SignedRequest, answer: _wire.Compact, span: Span, position: int) -> _wire.Receipt:
    body, authenticator = sent._request.body, answer.authenticator
    if sent._tree and authenticator.ed25519:
        call = sent.calls[position]
        body = dataclasses.replace(body, procedure=call.procedure, arguments=call.arguments)
        bundled = _wire.Bundled(authenticator.ed25519, len(sent.calls), position, sent._tree.path(position))
        authenticator = _wire.Authenticator(bundled=bundled)
    transaction = _wire.Transaction(_wire.Request(body, authenticator), answer.outcomes[position])
    index, path = answer.index + position, span.path(position)
    return _wire.Receipt(1, index, transaction, path, answer.header, answer.commit, answer.handovers)


def results(lineage: Lineage, answer: _wire.Compact, sent: SignedRequest) -> Results:
    """The leaves are made from `sent`, so nothing but the outcomes of that very request can pass."""
    body, first, header, ran = sent._request.body, answer.index, answer.header, len(answer.outcomes)
    require(
        1 <= ran <= len(sent.calls) and first + ran <= U64_MAX,
        "outcome-count",
        f"it has {ran} outcomes from index {first} for {len(sent.calls)} calls",
    )
    message, signature = _signed(answer.authenticator, sent._id)
    if sent._tree:
        require(answer.authenticator.ed25519, "client-signature", "a bundle cannot be an announcement")
        digest = _hashes.bundle_digest(sent._id, signature)
        leaves = [_hashes.bundled_leaf(digest, at, first + at, outcome) for at, outcome in enumerate(answer.outcomes)]
    else:
        digest = _hashes.request_digest(sent._id, answer.authenticator)
        leaves = [_hashes.transaction_leaf(digest, first, answer.outcomes[0])]
    lineage.check_committed(answer)
    span = Span(leaves, first - header.first_index, header.count, answer.flanks)
    require(span.root == header.transactions_root, "span", "the batch does not hold this request with these outcomes")
    require(
        ran == len(sent.calls) or first - header.first_index + ran == header.count,
        "cut",
        "it leaves out calls, with no proof that the bundle was cut",
    )
    _check_request(lineage, body, first, message, signature)
    receipts = []
    for at, (call, outcome) in enumerate(zip(sent.calls, answer.outcomes, strict=False)):
        _check_call(call, is_bundled=sent._tree is not None)
        document = functools.partial(_single_receipt, sent, answer, span, at)
        call_id = _hashes.call_id(sent._id, at)
        receipts.append(_report(first + at, call, body, call_id, outcome.reply, header, document))
    return Results(receipts, list(sent.calls[ran:]))
