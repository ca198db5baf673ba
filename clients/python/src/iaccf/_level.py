"""Finds the `min_index` to sign with.

One that is too high would keep a request from running until the gateway chose, and one that is too low has it expire.
So a claim counts only with the receipt before it, and the highest of all gateways wins.
"""

from __future__ import annotations

import asyncio
import contextlib
import math

from . import _reads
from ._answers import Receipt
from ._gateways import Gateways
from ._http import Failure, Link, as_failure
from ._lineage import Lineage

# No ledger is taken to grow faster. It decides for how long a level can be used again.
_TRANSACTIONS_A_SECOND = 2_000_000


class Level:
    def __init__(self, gateways: Gateways, lineage: Lineage) -> None:
        self._gateways, self._lineage = gateways, lineage
        # By the number of handovers before the receipts that prove it.
        self._next_index: dict[int, int] = {}
        self._current_at = -math.inf
        self._surveying = asyncio.Lock()
        self._second_opinions: dict[Link, asyncio.Task[None]] = {}

    def saw(self, receipt: Receipt, current_at: float = -math.inf) -> None:
        """Nothing after `receipt` had committed at the time `current_at`."""
        epoch = len(receipt._document().handovers)
        self._next_index[epoch] = max(self._next_index.get(epoch, 0), receipt.index + 1)
        self._current_at = max(self._current_at, current_at)

    async def next_index(self, deadline: float, *, may_be_recent: bool) -> int:
        now = asyncio.get_running_loop().time
        age = min(1, self._lineage.request_window / _TRANSACTIONS_A_SECOND) if may_be_recent else 0
        oldest = now() - age
        if self._current_at <= oldest:
            async with self._surveying:
                if self._current_at <= oldest:
                    await self._survey(deadline)
        return self.proved()

    def proved(self) -> int:
        """The next index as far as the newest configuration has proved it. Retired keys could sign any index."""
        return max(self._next_index.get(len(self._lineage.handovers), 0), self._lineage.first_current_index())

    async def _survey(self, deadline: float) -> None:
        now = asyncio.get_running_loop().time
        began = now()
        first = await self._gateways.first_good(self._ask, deadline)
        # One that still owes an answer from an earlier survey is not waited for again.
        asked = {
            link: self._gateways.spawn(self._ask_aside(link, deadline))
            for link in self._gateways.links
            if link is not first and (link not in self._second_opinions or self._second_opinions[link].done())
        }
        self._second_opinions |= asked
        if asked:
            await asyncio.wait(asked.values(), timeout=min(self._gateways.patience, (deadline - now()) / 4))
        self._current_at = max(self._current_at, began)

    async def _ask(self, link: Link) -> Link:
        claim = await _reads.fetch_min_index(link, self._lineage)
        if claim > self.proved():
            self.saw(await _reads.fetch_receipt(link, self._lineage, claim - 1, should_exist=True))
        return link

    async def _ask_aside(self, link: Link, deadline: float) -> None:
        with contextlib.suppress(Failure, asyncio.TimeoutError), as_failure():
            await asyncio.wait_for(self._ask(link), deadline - asyncio.get_running_loop().time())
