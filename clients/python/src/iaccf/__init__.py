"""A client for iaccf that signs its own requests and verifies every receipt from the genesis."""

from ._answers import Receipt, Results, UnverifiedAnswer
from ._async_client import AsyncClient
from ._client import Client
from ._errors import (
    IaccfError,
    InputError,
    OutcomeUnknownError,
    ProcedureError,
    RefusedError,
    UnavailableError,
    VerificationError,
)
from ._http import Gateway
from ._key import Key
from ._request import Call, SignedRequest
from ._trust import Trust

__all__ = [
    "AsyncClient",
    "Call",
    "Client",
    "Gateway",
    "IaccfError",
    "InputError",
    "Key",
    "OutcomeUnknownError",
    "ProcedureError",
    "Receipt",
    "RefusedError",
    "Results",
    "SignedRequest",
    "Trust",
    "UnavailableError",
    "UnverifiedAnswer",
    "VerificationError",
]
