"""Every error that the package raises, besides `OSError` for a file."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._request import SignedRequest


def printable(text: str, limit: int = 300) -> str:
    """Another's text, made safe for a log or a terminal."""
    escaped = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])
    return escaped + "..." * (len(text) > limit)


class IaccfError(Exception):
    """The base of the package's errors."""

    def __str__(self) -> str:
        # The other arguments are there so that an error can be pickled.
        return str(self.args[0])


class InputError(IaccfError, ValueError):
    """An argument, a key or a file of yours cannot be used. Nothing was sent."""


class VerificationError(IaccfError):
    """A document breaks `rule`, which has the name that the wire protocol's page gives it."""

    def __init__(self, message: str, rule: str) -> None:
        super().__init__(message, rule)
        self.rule = rule

    def __str__(self) -> str:
        return f"{self.args[0]} (rule {self.rule})"


class LostReceiptError(VerificationError):
    """A quorum committed the receipt, but the members in `signers` founded `successor` without it."""

    def __init__(self, successor: str, signers: tuple[str, ...]) -> None:
        self.successor, self.signers, self.rule = successor, signers, "lost"

    def __str__(self) -> str:
        return (
            f"it was lost in the succession to service {self.successor}, which {', '.join(self.signers)} signed; "
            "keep it, since it shows what they gave up"
        )


class ContestedReceiptError(VerificationError):
    """The receipt's signers forked the ledger, so only the history of `successor` tells whether it was kept."""

    def __init__(self, successor: str) -> None:
        self.successor, self.rule = successor, "contested"

    def __str__(self) -> str:
        return (
            "its signers forked the ledger; to learn whether it was kept, "
            f"give Trust.add_history the bytes of history-{self.successor[:16]}.ids"
        )


class RivalSuccessorError(VerificationError):
    """`service` has two successors. The members in `signers`, who may be none, signed both."""

    def __init__(self, service: str, signers: tuple[str, ...]) -> None:
        self.service, self.signers, self.rule = service, signers, "rival"

    def __str__(self) -> str:
        return (
            f"service {self.service} has two successors, and {', '.join(self.signers) or 'no member'} signed both; "
            "`iaccf successor verify` writes the proof"
        )


class ProcedureError(IaccfError):
    """A result was asked for, but the procedure failed and wrote nothing."""


class UnavailableError(IaccfError):
    """No gateway gave a good answer in time. The attempt has not made anything run."""


class RefusedError(IaccfError):
    """The gateways refused with `code`. That is only their word: a signed `request` could still run."""

    def __init__(self, message: str, code: str, request: SignedRequest | None = None) -> None:
        super().__init__(message, code, request)
        self.code, self.request = code, request


class OutcomeUnknownError(IaccfError):
    """`request` may or may not have run. Submit it again to find out, since it runs once at most."""

    def __init__(self, message: str, request: SignedRequest) -> None:
        super().__init__(message, request)
        self.request = request


def require(holds: object, rule: str, otherwise: str) -> None:
    if not holds:
        raise VerificationError(otherwise, rule)
