"""Gets one good answer from several gateways, of which any may be down, slow or lying."""

from __future__ import annotations

import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from ._errors import IaccfError, InputError, OutcomeUnknownError, RefusedError, UnavailableError
from ._http import Failure, Gateway, Link, as_failure
from ._request import SignedRequest

T = TypeVar("T")


def pauses() -> Iterator[float]:
    """The seconds between attempts at one gateway."""
    ceiling = 0.1
    while True:
        yield random.uniform(ceiling / 2, ceiling)
        ceiling = min(2 * ceiling, 2)


def no_answer() -> Failure:
    return Failure("no answer in time")


def _refusals(failures: Mapping[Link, Failure]) -> list[str]:
    """A caller may sign anew after `expired`, so that takes the word of every gateway."""
    codes = [failure.refusal for failure in failures.values()]
    is_unanimous = set(codes) == {"expired"}
    return [code for code in codes if code is not None and (code != "expired" or is_unanimous)]


def verdict(
    failures: Mapping[Link, Failure], request: SignedRequest | None = None, in_doubt: bool = False
) -> IaccfError:
    """The error for an operation that every gateway has failed."""
    account = "; ".join(f"{link.url}: {failure}" for link, failure in failures.items())
    refusals = _refusals(failures)
    error: IaccfError
    if refusals and not in_doubt:
        advice = ". Trust.adopt gives the trust for a new client" * ("succeeded" in refusals)
        error = RefusedError(f"refused: {account}{advice}", refusals[0], request)
    elif request:
        error = OutcomeUnknownError(
            f"the request may have run; submit this error's `request` again: {account}", request
        )
    else:
        error = UnavailableError(f"no gateway gave a good answer: {account}")
    error.__cause__ = next((failure.__cause__ for failure in failures.values() if failure.__cause__), None)
    return error


class Gateways:
    def __init__(self, gateways: str | Gateway | Iterable[str | Gateway], service: str, patience: float) -> None:
        listed = [gateways] if isinstance(gateways, str | Gateway) else gateways
        # The one that answered last comes first.
        self.links = [Link(one if isinstance(one, Gateway) else Gateway(one), service) for one in listed]
        if not self.links:
            raise InputError("give at least one gateway")
        self.patience = patience
        self._tasks: set[asyncio.Task[Any]] = set()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._is_closed = False

    def check_open(self) -> None:
        self._loop = self._loop or asyncio.get_running_loop()
        if self._is_closed:
            raise InputError("the client is closed")
        if self._loop is not asyncio.get_running_loop():
            raise InputError("an AsyncClient belongs to the event loop that first used it; make one for each loop")

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that ends with the client at the latest."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def first_good(
        self, attempt: Callable[[Link], Awaitable[T]], deadline: float, request: SignedRequest | None = None
    ) -> T:
        """Tries the gateways in turn, going on when one fails or is slow, while the earlier ones keep trying.

        `request` is what `attempt` may cause to run.
        """
        self.check_open()
        loop = asyncio.get_running_loop()
        untried, failures = list(self.links), dict[Link, Failure]()
        answers: list[T] = []
        trying: dict[Link, asyncio.Task[None]] = {}
        asking: set[Link] = set()
        news = asyncio.Event()
        in_doubt, next_turn = False, loop.time()

        async def keep_trying(link: Link) -> None:
            nonlocal in_doubt, next_turn
            for pause in pauses():
                asking.add(link)
                try:
                    with as_failure():
                        answers.append(await attempt(link))
                    self.links.sort(key=lambda other: other is not link)
                    return
                except Failure as failure:
                    if link not in failures:
                        next_turn = loop.time()
                    # Its traceback would keep the answer's body.
                    failures[link] = failure.with_traceback(None)
                asking.remove(link)
                in_doubt |= failures[link].was_reached and failures[link].refusal is None
                if failures[link].is_final:
                    return
                news.set()
                await asyncio.sleep(max(pause, failures[link].retry_after))

        def is_hopeless() -> bool:
            if untried or asking or len(failures) < len(trying):
                return False
            # A refusal need not wait for gateways that are down, but it must for those that are only busy.
            is_refused = bool(_refusals(failures))
            return all(failure.is_final or (is_refused and not failure.was_reached) for failure in failures.values())

        # Each gateway gets its turn within the first half of the time.
        turn = min(self.patience, (deadline - loop.time()) / (2 * len(untried)))
        try:
            while not answers and not is_hopeless() and loop.time() < deadline and not self._is_closed:
                if untried and loop.time() >= next_turn:
                    link, next_turn = untried.pop(0), loop.time() + turn
                    trying[link] = self.spawn(keep_trying(link))
                    trying[link].add_done_callback(lambda _: news.set())
                await wait(news, min(next_turn, deadline) if untried else deadline)
                raise_any_bug(trying.values())
        finally:
            for task in trying.values():
                task.cancel()
        if answers:
            return answers[0]
        in_doubt = request is not None and (in_doubt or bool(asking))
        account = {link: failures.get(link) or no_answer() for link in [*trying, *untried]}
        raise verdict(account, request, in_doubt)

    async def close(self) -> None:
        self._is_closed = True
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for link in self.links:
            await link.close()


async def wait(news: asyncio.Event, deadline: float | None) -> None:
    """Until there is news or the deadline comes. Before Python 3.12, `wait_for` can lose a cancellation."""
    with contextlib.ExitStack() as cleanup:
        if deadline is not None:
            cleanup.callback(asyncio.get_running_loop().call_at(deadline, news.set).cancel)
        await news.wait()
        news.clear()


def raise_any_bug(tasks: Iterable[asyncio.Task[None]]) -> None:
    for task in tasks:
        if task.done() and not task.cancelled():
            task.result()
