"""One exchange with one gateway, within limits."""

from __future__ import annotations

import contextlib
import email.utils
import os
import re
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field

import aiohttp
from yarl import URL

from . import _codec, _files
from ._errors import InputError, VerificationError, printable

MOST_BYTES = 32 * 2**20
_MOST_ERROR_BYTES = 64 * 2**10
_MOST_CONNECTIONS = 100
# A gateway sends a comment after 10 idle seconds.
_STREAM_SILENCE_SECONDS = 30
_MOST_LINES_AN_EVENT = 10_000


@dataclass(frozen=True)
class Gateway:
    """A gateway's URL, with its own token, and the certificate authority to trust in place of the system's.

    `ca` is a PEM file's path, or a whole `ssl.SSLContext`.
    """

    url: str
    _: KW_ONLY
    token: str | None = field(default=None, repr=False)
    ca: _files.StrPath | ssl.SSLContext | None = None


class Failure(Exception):  # noqa: N818
    """What went wrong at one gateway."""

    def __init__(
        self,
        message: str,
        *,
        is_final: bool = False,
        was_reached: bool = True,
        refusal: str | None = None,
        retry_after: float = 0,
    ) -> None:
        super().__init__(message)
        self.is_final = is_final or refusal is not None
        self.was_reached, self.refusal, self.retry_after = was_reached, refusal, retry_after


@contextlib.contextmanager
def as_failure() -> Iterator[None]:
    """Turns whatever a gateway or the network can cause into a `Failure`."""
    try:
        yield
    except VerificationError as error:
        raise Failure(f"its answer does not verify: {error}", is_final=True) from error
    except aiohttp.ClientSSLError as error:
        hint = "; for a private authority, give Gateway(url, ca=...)"
        raise Failure(printable(str(error)) + hint, is_final=True, was_reached=False) from error
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
        was_reached = not isinstance(error, aiohttp.ClientConnectorError)
        # Not the error's repr, which can hold the request's headers and so the token.
        raise Failure(printable(f"{type(error).__name__}: {error}"), was_reached=was_reached) from None


def _retry_after(value: str) -> float:
    if re.fullmatch(r"[0-9]+", value):
        return min(float(value), 2**31)
    try:
        return email.utils.parsedate_to_datetime(value).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0


def _problem(status: int, body: bytes, retry_after: str = "") -> Failure:
    try:
        problem = _codec.parse(body)
        code, reason = printable(_codec.read(str, problem["code"]), 40), printable(_codec.read(str, problem["error"]))
    except (VerificationError, KeyError, TypeError):
        code, reason = f"http_{status}", "no gateway's error came with it; check the URL"
    if 300 <= status < 400:
        return Failure(f"it redirects with status {status}, which is never followed; give the final URL", is_final=True)
    is_refusal = 400 <= status < 500 and status not in (408, 429)
    return Failure(f"{code}: {reason}", refusal=code if is_refusal else None, retry_after=_retry_after(retry_after))


async def _read(response: aiohttp.ClientResponse, most: int) -> bytes:
    body = bytearray()
    async for piece in response.content.iter_any():
        body += piece
        if len(body) > most:
            raise Failure(f"its answer, with status {response.status}, has over {most} bytes", is_final=True)
    return bytes(body)


async def _lines(response: aiohttp.ClientResponse) -> AsyncIterator[bytes]:
    line = bytearray()
    async for piece in response.content.iter_any():
        *ends, start = piece.split(b"\n")
        for end in ends:
            yield bytes(line + end).removesuffix(b"\r")
            line.clear()
        line += start
        if len(line) > MOST_BYTES:
            raise Failure(f"it sent a line of over {MOST_BYTES} bytes", is_final=True)


def _parse_url(text: str) -> URL:
    try:
        url = URL(text.strip())
        is_usable = url.scheme in ("http", "https") and url.port and (url.raw_host or "").encode("idna")
    except (ValueError, AttributeError):
        is_usable = False
    if not is_usable or url.user or url.password or url.query_string or url.fragment:
        # The URL is not repeated, since it may hold a password.
        raise InputError("a gateway's URL is like http://127.0.0.1:7403; give any token as Gateway(url, token=...)")
    return url


def _tls(ca: _files.StrPath | ssl.SSLContext | None) -> ssl.SSLContext | bool:
    def trusting(text: str) -> ssl.SSLContext:
        try:
            # With no text at all, `ssl` would trust the system's authorities.
            return ssl.create_default_context(cadata=text.encode("ascii", "ignore").decode() + "\n")
        except ssl.SSLError:
            raise InputError("it has no certificate in PEM") from None

    if isinstance(ca, str | os.PathLike):
        return _files.load(ca, "a certificate authority", trusting)
    if not isinstance(ca, ssl.SSLContext | None):
        raise InputError("ca must be a PEM file's path or an ssl.SSLContext")
    return ca or True


class Link:
    """The connections to one gateway."""

    def __init__(self, gateway: Gateway, service: str) -> None:
        self.url = str(url := _parse_url(gateway.url)).rstrip("/")
        if gateway.ca is not None and url.scheme != "https":
            raise InputError(f"{self.url} has a certificate authority, so its URL must start with https://")
        self._tls = _tls(gateway.ca)
        self._headers = {"Accept-Encoding": "identity", "Content-Type": "application/json", "Iaccf-Service": service}
        if gateway.token is not None:
            if not re.fullmatch(r"[ -~]+", token := _files.decode(gateway.token).strip()):
                raise InputError(f"the token for {self.url} must be one line of ASCII")
            self._headers["Authorization"] = f"Bearer {token}"
        self._session: aiohttp.ClientSession | None = None

    @contextlib.asynccontextmanager
    async def _open(
        self, target: str, body: bytes | None = None, silence: float | None = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=_MOST_CONNECTIONS, ssl=self._tls),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
            )
        async with self._session.request(
            "GET" if body is None else "POST",
            URL(self.url + target, encoded=True),
            data=body,
            headers=self._headers,
            allow_redirects=False,
            timeout=aiohttp.ClientTimeout(connect=silence, sock_read=silence),
        ) as response:
            if response.status != 200:
                retry_after = response.headers.get("Retry-After", "")
                raise _problem(response.status, await _read(response, _MOST_ERROR_BYTES), retry_after)
            yield response

    async def fetch(self, target: str, body: bytes | None = None) -> bytes:
        """The body of a good answer. The caller bounds the time."""
        async with self._open(target, body) as response:
            return await _read(response, MOST_BYTES)

    async def events(self, target: str, on_open: Callable[[], None]) -> AsyncGenerator[bytes, None]:
        """The data of each server-sent event."""
        async with self._open(target, silence=_STREAM_SILENCE_SECONDS) as response:
            on_open()
            kind, data, lines = b"", bytearray(), 0
            async for line in _lines(response):
                # A flood of lines would take the loop from every other task. An idle stream gets here in hours.
                if (lines := lines + 1) > _MOST_LINES_AN_EVENT:
                    raise Failure(f"it sent {_MOST_LINES_AN_EVENT} lines with no event", retry_after=2)
                name, _, value = line.partition(b":")
                if name == b"event":
                    kind = value.strip()
                elif name == b"data":
                    data += value + b"\n"
                    if len(data) > MOST_BYTES:
                        raise Failure(f"it sent an event of over {MOST_BYTES} bytes", is_final=True)
                elif not line:
                    if kind == b"failure":
                        raise _problem(503, bytes(data[:_MOST_ERROR_BYTES]))
                    if data and kind in (b"", b"message"):
                        yield bytes(data)
                        lines = 0
                    kind, data = b"", bytearray()

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None
