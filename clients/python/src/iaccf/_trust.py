"""All that a verifier believes."""

from __future__ import annotations

import dataclasses

from . import _codec, _files, _verify, _wire
from ._answers import Receipt
from ._lineage import Lineage
from ._request import SignedRequest


class Trust:
    """A service's genesis, and the handovers that have verified from it. Clients and threads may share one.

    Get the genesis from someone whom you trust, and never from a gateway.
    """

    def __init__(self, genesis_json: str | bytes) -> None:
        genesis = _codec.loads(_wire.Genesis, _files.decode(genesis_json))
        access = dataclasses.replace(genesis.access, keys=tuple(sorted(set(genesis.access.keys))))
        self._lineage = Lineage(dataclasses.replace(genesis, access=access))

    @classmethod
    def load(cls, genesis_path: _files.StrPath) -> Trust:
        return _files.load(genesis_path, "a sound genesis", cls)

    @property
    def service(self) -> str:
        """The service's name, as `iaccf genesis show` prints it."""
        return self._lineage.service.hex()

    @property
    def known_handovers(self) -> int:
        return len(self._lineage.handovers)

    def verify(self, receipt_json: str | bytes, request: SignedRequest | None = None) -> Receipt:
        """Verifies a receipt file's content, and that it is of a call of `request` if that is given."""
        return _verify.receipt(self._lineage, _codec.loads(_wire.Receipt, _files.decode(receipt_json)), request)

    def load_handovers(self, path: _files.StrPath, *, missing_ok: bool = False) -> None:
        """Verifies and remembers those of a file from `save_handovers`, or of the command line's cache."""
        self._read_cache(path, missing_ok)

    def save_handovers(self, path: _files.StrPath) -> None:
        """Adds to the file, after learning what it holds. Any other file is refused and left as it is."""
        cache = self._read_cache(path, missing_ok=True)
        merged = _wire.Cache(1, tuple(self._lineage.handovers), (cache and cache.governance) or ())
        _files.replace(path, _codec.dumps(merged) + "\n")

    def _read_cache(self, path: _files.StrPath, missing_ok: bool) -> _wire.Cache | None:
        def learn(text: str) -> _wire.Cache:
            cache = _codec.loads(_wire.Cache, text)
            self._lineage.learn(cache.handovers)
            return cache

        try:
            return _files.load(path, "a list of this service's handovers", learn)
        except FileNotFoundError:
            if missing_ok:
                return None
            raise

    def __repr__(self) -> str:
        return f"<Trust in service {self.service}, with {self.known_handovers} handovers>"
