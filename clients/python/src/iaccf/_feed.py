"""Follows the ledger through all gateways at once, so that none can hold it back."""

from __future__ import annotations

import asyncio
import contextlib
import functools
from collections import deque
from collections.abc import AsyncGenerator

from . import _codec, _reads, _wire
from ._answers import Receipt
from ._errors import require
from ._gateways import Gateways, no_answer, pauses, raise_any_bug, verdict, wait
from ._http import Failure, Link, as_failure
from ._lineage import Lineage

_MOST_WAITING = 16
_SECONDS_AFTER_A_LIE = 10


class Feed:
    def __init__(self, gateways: Gateways, lineage: Lineage, start: int, timeout: float) -> None:
        self._gateways, self._lineage, self._timeout = gateways, lineage, timeout
        self._now = asyncio.get_running_loop().time
        self._wanted = start
        self._ready: deque[Receipt] = deque()
        self._news, self._room = asyncio.Event(), asyncio.Event()
        # Of each gateway that has no stream open.
        self._failures = {link: no_answer() for link in gateways.links}
        self._served_at = self._now()

    async def receipts(self) -> AsyncGenerator[Receipt, None]:
        self._gateways.check_open()
        followers = [self._gateways.spawn(self._follow(link)) for link in self._gateways.links]
        for follower in followers:
            follower.add_done_callback(lambda _: self._news.set())
        try:
            while True:
                self._gateways.check_open()
                raise_any_bug(followers)
                if self._ready:
                    self._room.set()
                    yield self._ready.popleft()
                elif len(self._failures) < len(followers):
                    await wait(self._news, None)
                elif self._now() < (deadline := self._served_at + self._timeout) and not self._is_hopeless():
                    await wait(self._news, deadline)
                else:
                    raise verdict(self._failures)
        finally:
            for follower in followers:
                follower.cancel()

    def _is_hopeless(self) -> bool:
        return all(failure.is_final for failure in self._failures.values())

    async def _follow(self, link: Link) -> None:
        backoff = pauses()
        while True:
            start, began = self._wanted, self._now()
            try:
                with as_failure():
                    await self._read_stream(link, start)
                failure = Failure("it ended the stream")
            except Failure as error:
                failure = error.with_traceback(None)
            # A stream that ends at once, with nothing, has not served.
            if link not in self._failures and (self._wanted > start or self._now() > began + 1):
                self._served_at, backoff = self._now(), pauses()
            self._failures[link] = failure
            self._news.set()
            await asyncio.sleep(max(next(backoff), failure.retry_after, _SECONDS_AFTER_A_LIE * failure.is_final))

    def _opened(self, link: Link) -> None:
        self._failures.pop(link, None)

    async def _read_stream(self, link: Link, index: int) -> None:
        events = link.events(f"/v1/watch?from={index}&receipts=true", functools.partial(self._opened, link))
        async with contextlib.aclosing(events):
            async for data in events:
                event = _codec.parse(data)
                given = _reads.member(event, "index", _codec.U64)
                require(given == index, "own-request", f"it gave transaction {given} in place of {index}")
                while index == self._wanted and len(self._ready) >= _MOST_WAITING:
                    self._room.clear()
                    await self._room.wait()
                # Otherwise another gateway was quicker.
                if index == self._wanted:
                    document = _reads.member(event, "receipt", _wire.Receipt)
                    self._ready.append(_reads.receipt_at(self._lineage, document, index))
                    self._wanted += 1
                    self._news.set()
                index += 1
