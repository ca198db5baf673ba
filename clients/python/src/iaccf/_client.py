"""The blocking client, which runs the asyncio one on a thread of its own.

Only an event loop can bound a whole exchange with a gateway that drips bytes, and ask a second one meanwhile.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import functools
import os
import threading
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable
from typing import Concatenate, ParamSpec, TypeVar

from ._answers import Receipt
from ._async_client import AsyncClient
from ._errors import InputError
from ._http import Gateway
from ._key import Key
from ._trust import Trust

P = ParamSpec("P")
T = TypeVar("T")


class _Runner:
    def __init__(self, client: AsyncClient) -> None:
        self.client = client
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._thread: threading.Thread | None = None
        self._is_closed = False

    def _serve(self) -> None:
        assert self._loop is not None
        self._loop.run_forever()
        self._loop.run_until_complete(self._finish())
        self._loop.run_until_complete(self._loop.shutdown_asyncgens())
        self._loop.close()

    async def _finish(self) -> None:
        await self.client.close()
        # Other threads' operations end by themselves now, each with its own error.
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    def _start(self, work: Callable[[], Awaitable[T]]) -> concurrent.futures.Future[T]:
        async def perform() -> T:
            return await work()

        if self._process != os.getpid() and self._loop:
            raise InputError("this client was in use before the process forked; make a new one")
        with self._lock:
            if self._is_closed:
                raise InputError("the client is closed")
            if self._loop is None:
                self._process, self._loop = os.getpid(), asyncio.new_event_loop()
                self._thread = threading.Thread(target=self._serve, name="iaccf", daemon=True)
                self._thread.start()
            return asyncio.run_coroutine_threadsafe(perform(), self._loop)

    def run(self, work: Callable[[], Awaitable[T]]) -> T:
        future = self._start(work)
        try:
            return future.result()
        finally:
            # After a KeyboardInterrupt, nothing goes on retrying.
            future.cancel()

    def close(self, wait: bool) -> None:
        if self._process != os.getpid():
            return
        with self._lock:
            if self._loop and not self._is_closed:
                self._loop.call_soon_threadsafe(self._loop.stop)
            self._is_closed = True
        if wait and self._thread and self._thread is not threading.current_thread():
            self._thread.join()


def _blocking(method: Callable[Concatenate[AsyncClient, P], Awaitable[T]]) -> Callable[Concatenate[Client, P], T]:
    @functools.wraps(method, assigned=("__name__", "__doc__"))
    def block(self: Client, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return self._runner.run(functools.partial(method, self._runner.client, *arguments, **keywords))

    return block


class Client:
    """Calls a service through gateways that it does not trust. Threads may share one.

    It has the arguments and the methods of `AsyncClient`. Use it in `with`, or `close` it.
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
        self._runner = _Runner(AsyncClient(gateways, trust, key, timeout=timeout, patience=patience))
        weakref.finalize(self, self._runner.close, wait=False)

    call = _blocking(AsyncClient.call)
    call_many = _blocking(AsyncClient.call_many)
    sign = _blocking(AsyncClient.sign)
    sign_many = _blocking(AsyncClient.sign_many)
    submit = _blocking(AsyncClient.submit)
    submit_many = _blocking(AsyncClient.submit_many)
    query = _blocking(AsyncClient.query)
    receipt = _blocking(AsyncClient.receipt)
    next_index = _blocking(AsyncClient.next_index)

    def watch(self, start: int, stop: int | None = None) -> Generator[Receipt, None, None]:
        """Gives the receipt of each transaction from index `start` on, once and in order, up to but not with `stop`.

        In a successor, 1 stands for its first index.
        """
        # Once this is dropped, the loop closes it.
        feed: AsyncGenerator[Receipt, None] = self._runner.client.watch(start, stop)
        while receipt := self._runner.run(lambda: anext(feed, None)):
            yield receipt

    def close(self) -> None:
        self._runner.close(wait=True)

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
