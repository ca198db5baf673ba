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
