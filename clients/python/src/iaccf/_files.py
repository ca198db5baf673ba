"""Reads text as people save it, and writes it without destroying anything."""

import codecs
import contextlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ._errors import InputError, VerificationError

T = TypeVar("T")
StrPath = str | os.PathLike[str]

_MOST_BYTES = 128 * 2**20


def decode(data: str | bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Every file that we read starts in ASCII."""
    if isinstance(data, bytes):
        if data.startswith(codecs.BOM_UTF32_LE) or data[1:4] == bytes(3):
            encoding = "utf-32-le"
        elif data.startswith(bytes(2)):
            encoding = "utf-32-be"
        elif data.startswith(codecs.BOM_UTF16_LE) or data[1:2] == b"\0":
            encoding = "utf-16-le"
        elif data.startswith((codecs.BOM_UTF16_BE, b"\0")):
            encoding = "utf-16-be"
        else:
            encoding = "utf-8"
        try:
            data = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(f"byte {error.start} is not {encoding.upper()}; save the text as UTF-8") from None
    return data.removeprefix("\ufeff")


def load(path: StrPath, what: str, parse: Callable[[str], T]) -> T:
    """Parses a file's text. An error names the file."""
    with open(path, "rb") as file:
        data = file.read(_MOST_BYTES + 1)
    context = f"{os.fspath(path)} is not {what}"
    if len(data) > _MOST_BYTES:
        raise InputError(f"{context}: it has over 128 MiB")
    try:
        return parse(decode(data))
    except InputError as error:
        raise InputError(f"{context}: {error}") from None
    except VerificationError as error:
        raise VerificationError(f"{context}: {error.args[0]}", error.rule) from None


def _sync_folder(path: Path) -> None:
    # Windows cannot open a folder, and nor can anyone who may write in it but not list it.
    with contextlib.suppress(PermissionError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def create(path: StrPath, text: str, mode: int = 0o666) -> None:
    """Makes a new file durably, or raises `FileExistsError`."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), mode)
    try:
        with open(descriptor, "wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        os.unlink(path)
        raise
    _sync_folder(Path(path))


def replace(path: StrPath, text: str) -> None:
    """A crash leaves the old text or the new."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(8)}")
    create(draft, text)
    try:
        os.replace(draft, target)
    except OSError:
        draft.unlink()
        raise
    _sync_folder(target)
