"""All that a verifier believes."""

from __future__ import annotations

import copy

from . import _codec, _files, _past, _succession, _verify, _wire
from ._answers import Receipt
from ._errors import InputError, require
from ._request import SignedRequest


class Trust:
    """A service's genesis, and the handovers that have verified from it. Clients and threads may share one.

    Get the genesis from someone whom you trust, and never from a gateway.
    """

    def __init__(self, genesis_json: str | bytes) -> None:
        self._lineage = _succession.read_genesis(_files.decode(genesis_json))
        # By the successor's name.
        self._histories: dict[bytes, bytes] = {}

    @classmethod
    def load(cls, genesis_path: _files.StrPath) -> Trust:
        return _files.load(genesis_path, "a sound genesis", cls)

    @property
    def service(self) -> str:
        """The service's name, as `iaccf genesis show` prints it."""
        return self._lineage.service.hex()

    @property
    def first_index(self) -> int:
        """Where the service's ledger starts: at 1, unless it is a successor."""
        return self._lineage.first_index

    @property
    def known_handovers(self) -> int:
        return len(self._lineage.handovers)

    def verify(self, receipt_json: str | bytes, request: SignedRequest | None = None) -> Receipt:
        """Verifies a receipt file's content, and that it is of a call of `request` if that is given.

        One of an earlier service verifies too, unless it raises `LostReceiptError` or `ContestedReceiptError`.
        """
        document = _codec.loads(_wire.Receipt, _files.decode(receipt_json))
        if descent := _past.descent_after(self._lineage, [*(it.header for it in document.handovers), document.header]):
            return _past.receipt(descent, self._histories.get(descent.service), document, request)
        return _verify.receipt(self._lineage, document, request)

    def add_history(self, data: bytes) -> None:
        """From now on, holds an earlier service's receipts to this content of a `history-….ids` file."""
        if not isinstance(data, bytes):
            raise InputError("give the history file's bytes, as from Path.read_bytes")
        fitting = {descent.service: data for descent in self._lineage.descents() if _past.is_history(descent, data)}
        require(fitting, "history", "it is not the history of any succession in the genesis; copy it again")
        self._histories |= fitting

    def adopt(self, genesis_json: str | bytes) -> Trust:
        """A trust in that successor, if it descends from this service and agrees with all that this trust knows.

        Nothing else moves to a successor. This trust and its clients stay as they are.
        """
        lineage = _succession.read_genesis(_files.decode(genesis_json))
        if lineage.service == self._lineage.service:
            return self
        _succession.check_move(self._lineage, lineage)
        successor = copy.copy(self)
        successor._lineage, successor._histories = lineage, dict(self._histories)
        return successor

    def load_handovers(self, path: _files.StrPath, *, missing_ok: bool = False) -> None:
        """Verifies and remembers those of a file from `save_handovers`, or of the command line's cache.

        Those of an earlier service are only checked against its succession, as `adopt` would.
        """
        self._read_cache(path, missing_ok)

    def save_handovers(self, path: _files.StrPath) -> None:
        """Adds to the file, after learning what it holds. Any other file is refused and left as it is."""
        cache = self._read_cache(path, missing_ok=True)
        # An earlier service's stay until there is one to take their place.
        handovers = tuple(self._lineage.handovers) or (cache and cache.handovers) or ()
        merged = _wire.Cache(1, handovers, (cache and cache.governance) or ())
        _files.replace(path, _codec.dumps(merged) + "\n")

    def _read_cache(self, path: _files.StrPath, missing_ok: bool) -> _wire.Cache | None:
        def learn(text: str) -> _wire.Cache:
            cache = _codec.loads(_wire.Cache, text)
            if descent := _past.descent_after(self._lineage, [handover.header for handover in cache.handovers]):
                (known := descent.predecessor.up_to(0)).learn(cache.handovers)
                _succession.check_against(descent, known)
            else:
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
