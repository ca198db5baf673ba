"""A client's private key."""

from __future__ import annotations

import re

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from . import _files
from ._errors import InputError

_PEM = re.compile(r"-----BEGIN ((?:ENCRYPTED )?PRIVATE KEY)-----([^-]*)-----END \1-----")


class Key:
    """An Ed25519 private key. `Key.generate()` makes one, and `Key.load()` reads one."""

    def __init__(self, private_key: Ed25519PrivateKey) -> None:
        if not isinstance(private_key, Ed25519PrivateKey):
            raise InputError("an Ed25519 private key is needed; `Key.generate()` or `iaccf key new` makes one")
        self._private = private_key
        self._public = private_key.public_key().public_bytes_raw()

    @classmethod
    def generate(cls) -> Key:
        return cls(Ed25519PrivateKey.generate())

    @classmethod
    def from_pem(cls, text: str | bytes, password: bytes | None = None) -> Key:
        """Reads PKCS#8 PEM, as `iaccf key new` and OpenSSL write it."""
        text = _files.decode(text)
        if len(blocks := _PEM.findall(text)) > 1:
            raise InputError(f"it has {len(blocks)} private keys; keep only the one to sign with")
        if not blocks:
            if "PUBLIC KEY-----" in text:
                raise InputError("it is a public key; give the private one, whose file usually ends in .key")
            if "OPENSSH" in text:
                raise InputError("it is in OpenSSH's format; `iaccf key encrypt FILE --out NEW` converts it")
            raise InputError("it has nothing between -----BEGIN PRIVATE KEY----- and -----END PRIVATE KEY-----")
        label, body = blocks[0]
        if label.startswith("ENCRYPTED") != bool(password):
            raise InputError(
                "it is not encrypted; give no password" if password else "it is encrypted; give a password"
            )
        # Editors and environment variables indent, wrap and join the lines.
        pem = f"-----BEGIN {label}-----\n{''.join(body.split())}\n-----END {label}-----\n"
        try:
            return cls(serialization.load_pem_private_key(pem.encode(), password))  # type: ignore[arg-type]
        except InputError:
            raise
        except (ValueError, UnsupportedAlgorithm):
            raise InputError("it is damaged" + ", or the password is wrong" * bool(password)) from None

    @classmethod
    def load(cls, path: _files.StrPath, password: bytes | None = None) -> Key:
        return _files.load(path, "a usable private key", lambda text: cls.from_pem(text, password))

    def save(self, path: _files.StrPath) -> None:
        """Writes a file that only its owner can read, or raises `FileExistsError`."""
        pem = self._private.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        _files.create(path, pem.decode(), 0o600)

    @property
    def public_key(self) -> str:
        """In hex, as `iaccf key show` prints it."""
        return self._public.hex()

    def __repr__(self) -> str:
        return f"<Key of {self.public_key}>"
