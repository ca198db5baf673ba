"""Signs requests and bundles, and keeps them as files."""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from . import _codec, _files, _hashes, _wire
from ._errors import InputError, printable
from ._key import Key
from ._merkle import Span

Arguments = Mapping[str, Any] | str | None
"""A mapping, which is written as JSON; or JSON text, which is signed as it is. None stands for `{}`."""

GOVERNANCE = ("gov.propose", "gov.vote", "gov.withdraw")
MOST_CALLS = 1024
_MOST_BUNDLE_BYTES = 256 * 1024


class Call(NamedTuple):
    """A procedure's name, and its arguments as JSON text."""

    procedure: str
    arguments: str


def is_within_size(call: Call) -> bool:
    most = 2**20 if call.procedure == "gov.propose" else 2**17
    return len(call.procedure.encode()) <= 128 and len(call.arguments.encode()) <= most


def make_call(procedure: str, arguments: Arguments) -> Call:
    if not isinstance(procedure, str) or not procedure:
        raise InputError("a procedure's name must be a string, such as 'kv.put'")
    try:
        if isinstance(arguments, str):
            json.loads(arguments, parse_int=str, parse_constant=_codec.refuse_constant)
        elif arguments is None or isinstance(arguments, Mapping):
            arguments = json.dumps(dict(arguments or {}), ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        else:
            raise TypeError(f"give a mapping or JSON text, not a {type(arguments).__name__}")
        fits = is_within_size(call := Call(procedure, arguments))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"the arguments of {printable(procedure)} are not JSON: {error}") from None
    if not fits:
        raise InputError("a procedure's name has 128 bytes at most, and its arguments 128 KiB (1 MiB for gov.propose)")
    return call


def make_calls(calls: Iterable[tuple[str, Arguments]]) -> list[Call]:
    made = []
    for position, call in enumerate(calls):
        try:
            if not isinstance(call, tuple | list) or len(call) != 2:
                raise InputError("give a pair of a procedure and its arguments")
            if call[0] in GOVERNANCE:
                raise InputError(f"{call[0]} cannot be in a bundle; call it by itself")
            made.append(make_call(*call))
        except InputError as error:
            raise InputError(f"calls[{position}]: {error}") from None
    return made


def how_many_fit(calls: Sequence[Call]) -> int:
    """In one bundle, from the first on."""
    size = 0
    for count, call in enumerate(calls):
        size += len(call.procedure.encode()) + len(call.arguments.encode())
        if count == MOST_CALLS or size > _MOST_BUNDLE_BYTES:
            return count
    return len(calls)


def check_bundle(calls: Sequence[Call]) -> None:
    if not calls or how_many_fit(calls) < len(calls):
        raise InputError(f"a bundle has 1 to 1,024 calls and 256 KiB at most; {how_many_fit(calls)} of these fit")


def _tree(calls: Sequence[_wire.Call]) -> Span:
    return Span([_hashes.call_leaf(call) for call in calls], 0, len(calls))


def _bundle_id(body: _wire.RequestBody, count: int, tree: Span) -> bytes:
    assert tree.root is not None, "a whole tree needs no flanks"
    return _hashes.bundle_id(body, count, tree.root)


class SignedRequest:
    """One call or a bundle, which runs once at most however often it is submitted. Whoever holds it can submit it."""

    def __init__(self, request: _wire.Request) -> None:
        body, bundle = request.body, request.authenticator.bundle
        if request.authenticator.bundled:
            raise InputError("one call of a bundle cannot be submitted by itself")
        self._request = request
        self._calls = tuple(Call(call.procedure, call.arguments) for call in (bundle.calls if bundle else [body]))
        self._tree = None
        if bundle:
            if body.procedure or body.arguments:
                raise InputError("a bundle's body must have no procedure and no arguments")
            check_bundle(self._calls)
            self._tree = _tree(bundle.calls)
        self._id = _bundle_id(body, len(self._calls), self._tree) if self._tree else _hashes.request_id(body)

    @property
    def id(self) -> str:
        return self._id.hex()

    @property
    def min_index(self) -> int:
        return self._request.body.min_index

    @property
    def calls(self) -> tuple[Call, ...]:
        return self._calls

    @classmethod
    def from_json(cls, text: str | bytes) -> SignedRequest:
        return cls(_codec.loads(_wire.RequestFile, _files.decode(text)).request)

    @classmethod
    def load(cls, path: _files.StrPath) -> SignedRequest:
        return _files.load(path, "a signed request", cls.from_json)

    def to_json(self) -> str:
        """The file of `iaccf call --sign-only`."""
        return _codec.dumps(_wire.RequestFile(1, self._request))

    def save(self, path: _files.StrPath) -> None:
        """Returns once it is on disk, or raises `FileExistsError`."""
        _files.create(path, self.to_json() + "\n")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SignedRequest) and self._request == other._request

    def __hash__(self) -> int:
        return hash(self._id)

    def __repr__(self) -> str:
        return f"<SignedRequest {self.id}>"


def sign(key: Key, service: bytes, what: Call | list[Call], min_index: int, salt: bytes | None = None) -> SignedRequest:
    """A list makes a bundle."""
    procedure, arguments = what if isinstance(what, Call) else ("", "")
    body = _wire.RequestBody(service, key._public, procedure, arguments, min_index, salt or secrets.token_bytes(16))
    if isinstance(what, Call):
        authenticator = _wire.Authenticator(ed25519=key._private.sign(_hashes.request_id(body)))
    else:
        calls = tuple(_wire.Call(*call) for call in what)
        signature = key._private.sign(_bundle_id(body, len(calls), _tree(calls)))
        authenticator = _wire.Authenticator(bundle=_wire.Bundle(signature, calls))
    return SignedRequest(_wire.Request(body, authenticator))
