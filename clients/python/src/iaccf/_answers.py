"""What calls and queries give."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from . import _codec, _files, _wire
from ._errors import ProcedureError, printable
from ._request import Call


def _value(text: str) -> Any:
    # Any client or module can put any text in the ledger, and that must not stop whoever reads it.
    try:
        return json.loads(text, parse_constant=_codec.refuse_constant)
    except (ValueError, RecursionError):
        return text


@dataclass(frozen=True)
class _Reply:
    index: int
    result_text: str | None
    """The result's JSON text, unless the procedure failed."""
    error: str | None
    """The procedure's message, if it failed and so wrote nothing."""

    @property
    def result(self) -> Any:
        """The parsed result, or its text if that is not JSON. Raises `ProcedureError` if the procedure failed."""
        if self.result_text is None:
            raise ProcedureError(printable(self.error or "", 1024))
        return _value(self.result_text)


@dataclass(frozen=True)
class UnverifiedAnswer(_Reply):
    """One gateway's word on a query. `index` is the last transaction that the query saw."""


@dataclass(frozen=True)
class Receipt(_Reply):
    """A committed transaction, whose proof has verified. Only a client or `Trust.verify` makes one."""

    procedure: str
    arguments_text: str
    client: str
    """The public key that signed the call, in hex."""
    request_id: str = field(repr=False)
    time: int = field(repr=False)
    """The batch's agreed time, in milliseconds since 1970."""
    service: str = field(repr=False)
    """The service that ran it, in hex, which may be one that yours has succeeded."""
    _document: Callable[[], _wire.Receipt] = field(repr=False, compare=False)

    @property
    def arguments(self) -> Any:
        """The parsed arguments, or their text if that is not JSON."""
        return _value(self.arguments_text)

    def to_json(self) -> str:
        """A receipt file, which anyone can verify with the genesis."""
        return _codec.dumps(self._document())

    def save(self, path: _files.StrPath) -> None:
        """Returns once it is on disk, or raises `FileExistsError`."""
        _files.create(path, self.to_json() + "\n")


class Results(NamedTuple):
    """The receipts of the first calls, and the calls after them, which have not run and never will."""

    receipts: list[Receipt]
    remaining: list[Call]
