"""What is hashed and signed."""

from hashlib import sha256

from . import _merkle, _wire
from ._codec import encode, integer, string


def _tagged(tag: str, *parts: bytes) -> bytes:
    return string(tag) + b"".join(parts)


def _hash(tag: str, *parts: bytes) -> bytes:
    return sha256(_tagged(tag, *parts)).digest()


def service(genesis: _wire.Genesis) -> bytes:
    return _hash("iaccf1 genesis", encode(genesis))


def successor(predecessor: bytes, cut: _wire.Header, fork: _wire.Fork | None, genesis: _wire.Genesis) -> bytes:
    given_up = b"\1" + encode(fork.batch) if fork else b"\0"
    return _hash("iaccf2 successor", predecessor, batch_id(cut), given_up, encode(genesis))


def consent(predecessor: bytes, name: bytes) -> bytes:
    return _hash("iaccf2 consent", predecessor, name)


def configuration(value: _wire.Configuration) -> bytes:
    return _hash("iaccf1 configuration", encode(value))


def endorsement(replica: _wire.Replica) -> bytes:
    return _hash("iaccf1 endorsement", replica.endorsement.member, string(replica.name), replica.key)


def batch_id(header: _wire.Header) -> bytes:
    return _hash("iaccf1 header", encode(header))


def no_evidence() -> bytes:
    return _hash("iaccf1 evidence", b"\0")


def batch_reference(header: _wire.Header) -> _wire.BatchRef:
    return _wire.BatchRef(header.configuration, header.view, header.seq, batch_id(header))


def vote(batch: _wire.BatchRef, nonce: bytes) -> bytes:
    return _hash("iaccf1 vote", encode(batch), _hash("iaccf1 commitment", nonce))


def request_id(body: _wire.RequestBody) -> bytes:
    return _hash("iaccf1 request", encode(body))


def announcement(request: bytes, rules: int) -> bytes:
    return _hash("iaccf2 announcement", request, integer(rules, 4))


def request_digest(request: bytes, authenticator: _wire.Authenticator) -> bytes:
    return _hash("iaccf1 signed", request, encode(authenticator))


def transaction_leaf(digest: bytes, index: int, outcome: _wire.Outcome) -> bytes:
    return _merkle.leaf(_tagged("iaccf1 transaction", digest, integer(index, 8), encode(outcome)))


def call_leaf(call: _wire.Call) -> bytes:
    return _merkle.leaf(_tagged("iaccf2 call", encode(call)))


def bundle_id(body: _wire.RequestBody, count: int, root: bytes) -> bytes:
    shared = body.service + body.client + integer(body.min_index, 8) + body.salt
    return _hash("iaccf2 bundle", shared, integer(count, 2), root)


def bundle_digest(bundle: bytes, signature: bytes) -> bytes:
    return _hash("iaccf2 signed", bundle, signature)


def call_id(bundle: bytes, position: int) -> bytes:
    return _hash("iaccf2 call id", bundle, integer(position, 2)) if position else bundle


def bundled_leaf(digest: bytes, position: int, index: int, outcome: _wire.Outcome) -> bytes:
    return _merkle.leaf(_tagged("iaccf2 bundled", digest, integer(position, 2), integer(index, 8), encode(outcome)))
