"""What a successor says of the receipts of earlier services."""

from collections.abc import Sequence

from . import _hashes, _verify, _wire
from ._answers import Receipt
from ._errors import ContestedReceiptError, LostReceiptError
from ._lineage import Descent, Lineage, lies_before
from ._merkle import root_of_ids
from ._request import SignedRequest


def descent_after(lineage: Lineage, headers: Sequence[_wire.Header]) -> Descent | None:
    """The succession that ended the service whose founders signed the first of `headers`."""
    founders = headers[0].configuration if headers else None
    return next((descent for descent in lineage.descents() if descent.predecessor.epochs[0].id == founders), None)


def is_history(descent: Descent, data: bytes) -> bool:
    count = descent.cut.seq
    # Otherwise any file would pass for the history of a successor that kept nothing.
    fits = len(data) >= 32 * count if count else not data
    return fits and root_of_ids(data, 0, count) == descent.cut.history_root


def receipt(descent: Descent, history: bytes | None, document: _wire.Receipt, sent: SignedRequest | None) -> Receipt:
    old, cut, header = descent.predecessor, descent.cut, document.header
    has_forked = descent.forked is not None and len(document.handovers) >= descent.forked
    # A branch that was given up is lost, though the kept one has handed over since.
    verified = _verify.receipt(old.up_to(0 if has_forked else len(old.handovers)), document, sent)
    if header == cut:
        return verified
    is_kept = lies_before(header, cut) and any(epoch.id == header.configuration for epoch in old.epochs)
    if not is_kept or (history and not history.startswith(_hashes.batch_id(header), 32 * header.seq)):
        raise LostReceiptError(descent.service.hex(), tuple(signer.name for signer in descent.signers))
    if has_forked and not history:
        raise ContestedReceiptError(descent.service.hex())
    return verified
