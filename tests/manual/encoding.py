"""The encoding, the types and the hashes of docs/wire.md. Values have the shape of their JSON form."""

import hashlib
from io import BytesIO
from typing import Any

INTEGERS = {"u8": 1, "u32": 4, "u64": 8}
FIXED = {"Digest": 32, "Key": 32, "Nonce": 32, "Signature": 64, "Salt": 16}
VARIANTS = {"Authenticator": [("ed25519", "Signature")], "Reply": [("result", "string"), ("error", "string")]}
STRUCTS = {
    "RequestBody": "service:Digest client:Key procedure:string arguments:string min_index:u64 salt:Salt",
    "Request": "body:RequestBody authenticator:Authenticator",
    "Outcome": "reply:Reply write_set:Digest",
    "Header": "configuration:Digest view:u64 seq:u64 first:bool parent:Digest history_root:Digest "
    "transactions_root:Digest first_index:u64 count:u32 time:u64 evidence_hash:Digest checkpoint:Digest "
    "new_checkpoint:Digest? next_configuration:Digest? last_governance:u64",
    "BatchRef": "configuration:Digest view:u64 seq:u64 id:Digest",
    "Opening": "replica:u8 nonce:Nonce signature:Signature",
    "Descendant": "header:Header path:[Digest]",
    "CommitProof": "descendant:Descendant? openings:[Opening]",
    "Handover": "header:Header configuration:Configuration commit:CommitProof",
    "Member": "name:string key:Key",
    "Endorsement": "member:Key signature:Signature",
    "Replica": "version:u32 name:string key:Key peer_address:string client_address:string endorsement:Endorsement",
    "Settings": "threshold:u32? view_timeout_ms:u64 clock_tolerance_ms:u64 max_batch_transactions:u32 "
    "max_batch_bytes:u32",
    "Configuration": "members:[Member] replicas:[Replica] settings:Settings",
    "Parameters": "pipeline_depth:u64 checkpoint_interval:u64 request_window:u64 checkpoint_chunk_bytes:u64",
    "Application": "name:string arguments:string",
    "Access": "open:bool keys:[Key]",
    "Genesis": "version:u32 salt:Salt parameters:Parameters application:Application configuration:Configuration "
    "access:Access state_digest:Digest",
    "ResultEntry": "request:Digest authenticator:Authenticator index:u64 outcome:Outcome path:[Digest]",
    "Silence": "name:string milliseconds:u64",
    "Status": "state:u8 epoch:u64 view:u64 primary:bool committed_seq:u64 committed_index:u64 missing:[Silence] "
    "warnings:[string]",
}


def fields(kind: str) -> list[list[str]]:
    return [field.split(":") for field in STRUCTS[kind].split()]


def encode_length(length: int) -> bytes:
    return bytes([length]) if length < 128 else bytes([length & 127 | 128]) + encode_length(length >> 7)


def decode_length(source: BytesIO) -> int:
    (byte,) = source.read(1)
    return byte if byte < 128 else byte & 127 | decode_length(source) << 7


def encode(kind: str, value: Any) -> bytes:
    if kind.endswith("?"):
        return b"\0" if value is None else b"\1" + encode(kind[:-1], value)
    if kind.startswith("["):
        return encode_length(len(value)) + b"".join(encode(kind[1:-1], item) for item in value)
    if kind == "bool":
        return bytes([value])
    if kind == "string":
        return encode_length(len(value.encode())) + value.encode()
    if kind in INTEGERS:
        return value.to_bytes(INTEGERS[kind], "little")
    if kind in FIXED:
        return bytes.fromhex(value)
    for number, (name, inner) in enumerate(VARIANTS.get(kind, [])):
        if name in value:
            return encode_length(number) + encode(inner, value[name])
    return b"".join(encode(inner, value[name]) for name, inner in fields(kind))


def decode(kind: str, source: BytesIO) -> Any:
    if kind.endswith("?"):
        return decode(kind[:-1], source) if decode("bool", source) else None
    if kind.startswith("["):
        return [decode(kind[1:-1], source) for _ in range(decode_length(source))]
    if kind == "bool":
        return {b"\0": False, b"\1": True}[source.read(1)]
    if kind == "string":
        return source.read(decode_length(source)).decode()
    if kind in INTEGERS:
        return int.from_bytes(source.read(INTEGERS[kind]), "little")
    if kind in FIXED:
        return source.read(FIXED[kind]).hex()
    if kind in VARIANTS:
        name, inner = VARIANTS[kind][decode_length(source)]
        return {name: decode(inner, source)}
    return {name: decode(inner, source) for name, inner in fields(kind)}


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def tagged(tag: str, *parts: tuple[str, Any]) -> bytes:
    return encode("string", f"iaccf1 {tag}") + b"".join(encode(*part) for part in parts)


def digest(tag: str, *parts: tuple[str, Any]) -> str:
    return sha256(tagged(tag, *parts))


def merkle_root(leaf: str, position: int, size: int, path: list[str]) -> str:
    if not 0 <= position < size or (size == 1) != (not path):
        raise ValueError("the path does not fit the tree")
    if size == 1:
        return leaf
    split = 1 << ((size - 1).bit_length() - 1)
    if position < split:
        children = merkle_root(leaf, position, split, path[:-1]) + path[-1]
    else:
        children = path[-1] + merkle_root(leaf, position - split, size - split, path[:-1])
    return sha256(b"\1" + bytes.fromhex(children))
