"""A client for iaccf that signs its own requests and verifies every receipt from the genesis."""

from ._answers import Receipt, Results, UnverifiedAnswer
from ._async_client import AsyncClient
from ._client import Client
from ._errors import (
    ContestedReceiptError,
    IaccfError,
    InputError,
    LostReceiptError,
    OutcomeUnknownError,
    ProcedureError,
    RefusedError,
    RivalSuccessorError,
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
    "ContestedReceiptError",
    "Gateway",
    "IaccfError",
    "InputError",
    "Key",
    "LostReceiptError",
    "OutcomeUnknownError",
    "ProcedureError",
    "Receipt",
    "RefusedError",
    "Results",
    "RivalSuccessorError",
    "SignedRequest",
    "Trust",
    "UnavailableError",
    "UnverifiedAnswer",
    "VerificationError",
]
