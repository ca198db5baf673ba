"""The client. The blocking one runs this on a thread."""

from __future__ import annotations

import asyncio
import contextlib
import math
import re
from collections.abc import AsyncGenerator, Iterable
from urllib.parse import quote

from . import _codec, _reads, _request, _verify, _wire
from ._answers import Receipt, Results, UnverifiedAnswer
from ._errors import InputError
from ._feed import Feed
from ._gateways import Gateways
from ._http import Gateway, Link
from ._key import Key
from ._level import Level
from ._request import Arguments, Call, SignedRequest
from ._trust import Trust


def _check_index(name: str, index: int, lowest: int = 1) -> None:
    if type(index) is not int or not lowest <= index < 2**64:
        raise InputError(f"{name} must be an integer from {lowest} to 2**64 - 1")


class AsyncClient:
    """Calls a service through gateways that it does not trust. Use it in `async with`, or `close` it.

    `key` is needed only to sign. `timeout` is the seconds that one operation may take, with all its retries.
    `patience` is the seconds after which a slow gateway is joined by the next.
    """

    def __init__(
        self,
        gateways: str | Gateway | Iterable[str | Gateway],
        trust: Trust,
        key: Key | None = None,
        *,
        timeout: float = 30,
        patience: float = 1,
    ) -> None:
        if not isinstance(trust, Trust) or not isinstance(key, Key | None):
            raise InputError("give the gateways, then Trust.load(genesis_path), then Key.load(key_path)")
        if not all(isinstance(seconds, int | float) and 0 < seconds < math.inf for seconds in (timeout, patience)):
            raise InputError("timeout and patience must be positive numbers of seconds")
        self._lineage, self._key, self._timeout = trust._lineage, key, timeout
        self._gateways = Gateways(gateways, trust.service, patience)
        self._level = Level(self._gateways, self._lineage)

    async def call(self, procedure: str, arguments: Arguments = None) -> Receipt:
        """Signs and submits one call. A procedure that fails has a receipt too, with an `error`."""
        return (await self._call(_request.make_call(procedure, arguments))).receipts[0]

    async def call_many(self, calls: Iterable[tuple[str, Arguments]]) -> Results:
        """Signs and submits one bundle, of as many of the first calls as fit. The others are `remaining`."""
        if not (made := _request.make_calls(calls)):
            return Results([], [])
        receipts, _ = await self._call(made[: _request.how_many_fit(made)])
        return Results(receipts, made[len(receipts) :])

    async def sign(self, procedure: str, arguments: Arguments = None, *, min_index: int | None = None) -> SignedRequest:
        """Signs a call without sending it. With `min_index`, no gateway is asked anything."""
        return await self._sign(_request.make_call(procedure, arguments), min_index, self._deadline())

    async def sign_many(self, calls: Iterable[tuple[str, Arguments]], *, min_index: int | None = None) -> SignedRequest:
        """Signs all the calls as one bundle, which they must fit."""
        _request.check_bundle(made := _request.make_calls(calls))
        return await self._sign(made, min_index, self._deadline())

    async def submit(self, request: SignedRequest) -> Receipt:
        """Sends a request of one call. It runs once at most, and each sending gives the same outcome."""
        if isinstance(request, SignedRequest) and len(request.calls) > 1:
            raise InputError("the request is a bundle, so use submit_many")
        return (await self.submit_many(request)).receipts[0]

    async def submit_many(self, request: SignedRequest) -> Results:
        """Sends any request. Calls are `remaining` only with the proof that their bundle was cut."""
        if not isinstance(request, SignedRequest):
            raise InputError("give a SignedRequest; SignedRequest.load reads one from a file")
        if any(request._request.body.service == descent.predecessor.service for descent in self._lineage.descents()):
            raise InputError(
                "the request was signed for an earlier service, and cannot run in this successor; "
                "`iaccf receipt fetch --request FILE --past DIR` tells whether it ran there"
            )
        if request._request.body.service != self._lineage.service:
            raise InputError("the request was signed for another service than that of this client's genesis")
        return await self._submit(request, self._deadline())

    async def query(
        self, procedure: str, arguments: Arguments = None, *, caller: str | None = None
    ) -> UnverifiedAnswer:
        """Runs a procedure without ordering it. **Nothing verifies the answer,** so a gateway can make it up.

        `caller` is the public key that the procedure sees, in hex: by default this client's, or else the gateway's.
        """
        call = _request.make_call(procedure, arguments)
        if caller is None and self._key:
            caller = self._key.public_key
        if caller is not None and not (isinstance(caller, str) and re.fullmatch("[0-9a-fA-F]{64}", caller)):
            raise InputError("caller must be a public key, as 64 hex digits")
        target = f"/v1/query/{quote(procedure, safe='')}" + (f"?as={caller.lower()}" if caller else "")

        async def attempt(link: Link) -> UnverifiedAnswer:
            return _reads.query_answer(await link.fetch(target, call.arguments.encode()))

        return await self._gateways.first_good(attempt, self._deadline())

    async def receipt(self, index: int) -> Receipt:
        """Fetches and verifies the receipt of any committed transaction."""
        _check_index("index", index)
        self._check_held(index)
        receipt = await self._gateways.first_good(
            lambda link: _reads.fetch_receipt(link, self._lineage, index, should_exist=index < self._level.proved()),
            self._deadline(),
        )
        self._level.saw(receipt)
        return receipt

    async def next_index(self) -> int:
        """The index after the newest transaction that a gateway can prove."""
        return await self._level.next_index(self._deadline(), may_be_recent=False)

    async def watch(self, start: int, stop: int | None = None) -> AsyncGenerator[Receipt, None]:
        """Gives the receipt of each transaction from index `start` on, once and in order, up to but not with `stop`.

        In a successor, 1 stands for its first index.
        """
        _check_index("start", start)
        if stop is not None:
            _check_index("stop", stop)
            if stop <= start:
                return
            self._check_held(stop)
        self._check_held(start := self._lineage.first_index if start == 1 else start)
        if start == stop:
            return
        async with contextlib.aclosing(Feed(self._gateways, self._lineage, start, self._timeout).receipts()) as feed:
            async for receipt in feed:
                self._level.saw(receipt)
                yield receipt
                if receipt.index + 1 == stop:
                    return

    async def close(self) -> None:
        await self._gateways.close()

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _check_held(self, index: int) -> None:
        if index < (first := self._lineage.first_index):
            raise InputError(
                f"the service is a successor that starts at index {first}; for earlier ones, "
                "give the old service's data folder as --past to `iaccf watch` or `iaccf receipt fetch`"
            )

    def _deadline(self) -> float:
        self._gateways.check_open()
        return asyncio.get_running_loop().time() + self._timeout

    async def _call(self, what: Call | list[Call]) -> Results:
        deadline = self._deadline()
        request = await self._sign(what, None, deadline)
        signed_at = asyncio.get_running_loop().time()
        results = await self._submit(request, deadline)
        # It ran after all that had committed when it was signed, which spares the next call a question.
        self._level.saw(results.receipts[-1], signed_at)
        return results

    async def _sign(self, what: Call | list[Call], min_index: int | None, deadline: float) -> SignedRequest:
        if self._key is None:
            raise InputError("this client has no key to sign with")
        if min_index is None:
            min_index = await self._level.next_index(deadline, may_be_recent=True)
        _check_index("min_index", min_index, 0)
        return _request.sign(self._key, self._lineage.service, what, min_index)

    async def _submit(self, request: SignedRequest, deadline: float) -> Results:
        body = request.to_json().encode()

        async def attempt(link: Link) -> Results:
            answer = _codec.loads(_wire.Compact, await link.fetch("/v1/requests?form=compact", body))
            return _verify.results(self._lineage, answer, request)

        results = await self._gateways.first_good(attempt, deadline, request)
        self._level.saw(results.receipts[-1])
        return results
