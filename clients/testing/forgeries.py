"""Ways to spoil what a receipt proves. Each edits a receipt, or a compact answer, in place."""

import copy
from collections.abc import Callable
from typing import Any

Json = dict[str, Any]


def flipped(digits: str) -> str:
    return f"{int(digits[0], 16) ^ 1:x}{digits[1:]}"


def wrong_result(proof: Json) -> None:
    outcome = proof["outcomes"][-1] if "outcomes" in proof else proof["transaction"]["outcome"]
    outcome["reply"] = {"result": '{"value":"forged"}'}


def wrong_path(proof: Json) -> None:
    proof["flanks" if "flanks" in proof else "path"].append("00" * 32)


def wrong_time(proof: Json) -> None:
    proof["header"]["time"] += 1


def no_openings(proof: Json) -> None:
    proof["commit"]["openings"] = []


def too_few_openings(proof: Json) -> None:
    proof["commit"]["openings"].pop()


def repeated_opening(proof: Json) -> None:
    openings = proof["commit"]["openings"]
    openings[:] = [openings[0]] * len(openings)


def wrong_nonce(proof: Json) -> None:
    opening = proof["commit"]["openings"][-1]
    opening["nonce"] = flipped(opening["nonce"])


def wrong_client_signature(proof: Json) -> None:
    authenticator = (proof if "outcomes" in proof else proof["transaction"]["request"])["authenticator"]
    holder, key = (authenticator["bundled"], "signature") if "bundled" in authenticator else (authenticator, "ed25519")
    holder[key] = flipped(holder[key])


def later_version(proof: Json) -> None:
    proof["version"] = 2


def fractional_index(proof: Json) -> None:
    proof["index"] = float(proof["index"])


def index_past_64_bits(proof: Json) -> None:
    proof["index"] += 2**64


def null_commit(proof: Json) -> None:
    proof["commit"] = None


FORGERIES: list[Callable[[Json], None]] = [
    wrong_result,
    wrong_path,
    wrong_time,
    no_openings,
    too_few_openings,
    repeated_opening,
    wrong_nonce,
    wrong_client_signature,
    later_version,
    fractional_index,
    index_past_64_bits,
    null_commit,
]


def invented_handover(receipt: Json, genesis: Json) -> Json:
    """A committed batch that ended nothing, offered as a handover."""
    return {"header": receipt["header"], "configuration": genesis["configuration"], "commit": receipt["commit"]}


def compact(receipts: list[Json]) -> Json:
    """The compact answer for these consecutive receipts of one batch, with a range proof that holds."""
    first, last = receipts[0], receipts[-1]
    low, high = (receipt["index"] - first["header"]["first_index"] for receipt in (first, last))
    size, lefts, rights, flanks = first["header"]["count"], iter(first["path"]), iter(last["path"]), []
    while size > 1:
        left = next(lefts) if low ^ 1 < size else None
        right = next(rights) if high ^ 1 < size else None
        flanks += [left] * (low % 2) + [right] * (high % 2 == 0 and right is not None)
        low, high, size = low // 2, high // 2, (size + 1) // 2
    authenticator = first["transaction"]["request"]["authenticator"]
    if "bundled" in authenticator:
        authenticator = {"ed25519": authenticator["bundled"]["signature"]}
    shared = {key: copy.deepcopy(first[key]) for key in ("version", "index", "header", "commit", "handovers")}
    outcomes = [receipt["transaction"]["outcome"] for receipt in receipts]
    return shared | {"authenticator": authenticator, "outcomes": outcomes, "flanks": flanks}
