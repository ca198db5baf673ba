"""Reads and writes annotated dataclasses as strict JSON, and encodes them as BCS."""

import dataclasses
import functools
import json
import re
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, NoReturn, TypeVar

from ._errors import VerificationError, printable

T = TypeVar("T")

_REPEATS_A_KEY = object()
_MOST_VALUES = 2**21
_STRING = re.compile(b'"[^"]*"')


class Codec(NamedTuple):
    read: Callable[[Any], Any]
    encode: Callable[[Any], bytes]


class Variant:
    """Marks a dataclass of which exactly one field is set."""


def _refuse(rule: str, expected: str) -> NoReturn:
    raise VerificationError(f"expected {expected}", rule)


def _length(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _length(number >> 7)


def string(text: str) -> bytes:
    data = text.encode()
    return _length(len(data)) + data


def integer(number: int, size: int) -> bytes:
    return number.to_bytes(size, "little")


def _integer(size: int) -> Codec:
    def read(value: Any) -> int:
        if type(value) is not int or not 0 <= value < 256**size:
            _refuse("json-integer", f"an unsigned integer of {8 * size} bits, in digits alone")
        return value

    return Codec(read, lambda number: integer(number, size))


def _hex(size: int) -> Codec:
    def read(value: Any) -> bytes:
        try:
            # `fromhex` skips white space, hence both lengths.
            if len(value) == 2 * size and len(data := bytes.fromhex(value)) == size:
                return data
        except (TypeError, ValueError):
            pass
        _refuse("json-hex", f"{2 * size} hex digits")

    return Codec(read, bytes)


def _read_version(value: Any) -> int:
    if read(U32, value) != 1:
        raise VerificationError(f"version {value} is unknown to this package, which reads version 1", "version")
    return 1


def _read_string(value: Any) -> str:
    try:
        _typed(value, str, "a string").encode()
    except UnicodeEncodeError:
        _refuse("json-syntax", "text without half of a surrogate pair")
    return str(value)


def _typed(value: Any, kind: type[T], name: str) -> T:
    return value if type(value) is kind else _refuse("json-type", name)


U8 = Annotated[int, _integer(1)]
U16 = Annotated[int, _integer(2)]
U32 = Annotated[int, _integer(4)]
U64 = Annotated[int, _integer(8)]
Version = Annotated[int, Codec(_read_version, _integer(4).encode)]
Bytes16 = Annotated[bytes, _hex(16)]
Bytes32 = Annotated[bytes, _hex(32)]
Bytes64 = Annotated[bytes, _hex(64)]


def _optional(inner: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else inner.read(value),
        lambda value: b"\0" if value is None else b"\1" + inner.encode(value),
    )


def _list(item: Codec) -> Codec:
    return Codec(
        lambda value: tuple(map(item.read, _typed(value, list, "an array"))),
        lambda items: _length(len(items)) + b"".join(map(item.encode, items)),
    )


def _tuple(parts: list[Codec]) -> Codec:
    def read(value: Any) -> tuple[Any, ...]:
        if len(_typed(value, list, "an array")) != len(parts):
            _refuse("json-variant", f"{len(parts)} items")
        return tuple(part.read(item) for part, item in zip(parts, value, strict=True))

    return Codec(read, lambda items: b"".join(part.encode(item) for part, item in zip(parts, items, strict=True)))


def _is_optional(kind: Any) -> bool:
    return typing.get_origin(kind) in (typing.Union, types.UnionType)


def _variant(kind: Any) -> Codec:
    cases = {field.name: _codec(typing.get_args(field.type)[0]) for field in dataclasses.fields(kind)}

    def read(value: Any) -> Any:
        if type(value) is not dict or len(value) != 1 or not value.keys() <= cases.keys():
            _refuse("json-variant", f"an object with one of the keys {', '.join(cases)}")
        return kind(**{name: cases[name].read(inner) for name, inner in value.items()})

    def encode(value: Any) -> bytes:
        return next(
            _length(number) + case.encode(inner)
            for number, (name, case) in enumerate(cases.items())
            if (inner := getattr(value, name)) is not None
        )

    return Codec(read, encode)


def _struct(kind: Any) -> Codec:
    kinds = typing.get_type_hints(kind, include_extras=True)
    fields = {name: _codec(inner) for name, inner in kinds.items()}
    required = {name for name, inner in kinds.items() if not _is_optional(inner)}

    def read(value: Any) -> Any:
        if value is _REPEATS_A_KEY:
            raise VerificationError("a key is repeated", "json-keys")
        # A later version may have other keys, and its number is then the better complaint.
        if type(_typed(value, dict, "an object").get("version")) is int and kinds.get("version") == Version:
            _read_version(value["version"])
        if missing := required - value.keys():
            raise VerificationError(f"the key {min(missing)} is missing", "json-keys")
        if unknown := value.keys() - fields.keys():
            raise VerificationError(f"the key {printable(min(unknown))} is unknown", "json-keys")
        items = []
        for name, field in fields.items():
            try:
                items.append(field.read(value.get(name)))
            except VerificationError as error:
                raise VerificationError(f"{name}: {error.args[0]}", error.rule) from None
        return kind(*items)

    return Codec(read, lambda value: b"".join([field.encode(getattr(value, name)) for name, field in fields.items()]))


@functools.cache
def _codec(kind: Any) -> Codec:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        return typing.cast(Codec, arguments[1])
    if origin is tuple:
        return _list(_codec(arguments[0])) if arguments[1] is ... else _tuple([_codec(part) for part in arguments])
    if _is_optional(kind):
        return _optional(_codec(arguments[0]))
    if kind is str:
        return Codec(_read_string, string)
    if kind is bool:
        return Codec(lambda value: _typed(value, bool, "true or false"), lambda value: bytes([value]))
    return _variant(kind) if issubclass(kind, Variant) else _struct(kind)


def read(kind: Any, value: Any) -> Any:
    """The `kind` that a value from `parse` spells."""
    return _codec(kind).read(value)


def encode(value: Any) -> bytes:
    kind: Any = type(value)
    return _codec(kind).encode(value)


def _object(pairs: list[tuple[str, Any]]) -> object:
    return members if len(members := dict(pairs)) == len(pairs) else _REPEATS_A_KEY


def _number(digits: str) -> int:
    # Python would read -0 as 0, and take quadratic time over a long number.
    return int(digits) if len(digits) <= 20 and digits[0] != "-" else -1


def refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is no JSON value")


def _marks(data: bytes) -> int:
    return sum(map(data.count, (b",", b"[", b"{")))


def decode_answer(data: bytes) -> str:
    """A gateway's JSON as text, unless it has too many values: parsing `[],` takes twenty times its size."""
    if _marks(data) > _MOST_VALUES:
        bare = data.replace(b"\\\\", b"").replace(b'\\"', b"")
        if _marks(_STRING.sub(b"", bare, count=_MOST_VALUES)) > _MOST_VALUES:
            raise VerificationError(f"it has over {_MOST_VALUES} values", "json-syntax")
    return data.decode()


def parse(text: str | bytes) -> Any:
    """JSON for `read`. What no type can hold is left for that to refuse, since an event has callers' JSON too."""
    try:
        text = text if isinstance(text, str) else decode_answer(text)
        return json.loads(text, object_pairs_hook=_object, parse_int=_number, parse_constant=refuse_constant)
    except (ValueError, RecursionError) as error:
        raise VerificationError(f"it is not JSON: {error}", "json-syntax") from None


def loads(kind: type[T], text: str | bytes) -> T:
    return typing.cast(T, read(kind, parse(text)))


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.hex()
    is_variant = isinstance(value, Variant)
    return {name: inner for name, inner in vars(value).items() if inner is not None or not is_variant}


def dumps(value: Any) -> str:
    return json.dumps(value, default=_plain, ensure_ascii=False, separators=(",", ":"))
