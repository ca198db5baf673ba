"""The configurations that a service has had, and what each can commit."""

from __future__ import annotations

import copy
import threading
from collections.abc import Sequence
from dataclasses import dataclass

from . import _hashes, _signatures, _soundness, _wire
from ._errors import require
from ._merkle import EMPTY_ROOT, Span, leaf

U64_MAX = 2**64 - 1


def end_of(header: _wire.Header) -> int:
    """The index after the batch's last."""
    return min(header.first_index + header.count, U64_MAX)


def lies_before(earlier: _wire.Header, later: _wire.Header) -> bool:
    return earlier.seq < later.seq and end_of(earlier) <= later.first_index


def descends(later: _wire.Header, seq: int, batch_id: bytes, path: Sequence[bytes]) -> bool:
    return Span([leaf(batch_id)], seq, later.seq, path).root == later.history_root


@dataclass(frozen=True)
class _Epoch:
    configuration: _wire.Configuration
    created_by: _wire.Header
    id: bytes

    def check_commit(self, batch: _wire.BatchRef, proof: _wire.CommitProof) -> None:
        certified, replicas = batch, self.configuration.replicas
        if later := proof.descendant:
            certified = _hashes.batch_reference(later.header)
            require(
                certified.configuration == batch.configuration
                and descends(later.header, batch.seq, batch.id, later.path),
                "descendant",
                "the later batch that was certified does not descend from the batch",
            )
        require(certified.configuration == self.id, "configuration", "the batch is of another configuration or service")
        quorum, signers = len(replicas) - (len(replicas) - 1) // 3, [opening.replica for opening in proof.openings]
        require(len(signers) == quorum, "quorum", f"it has {len(signers)} openings, and must have {quorum}")
        require(signers == sorted(set(signers)), "signer-order", "the openings are repeated or out of order")
        require(signers[-1] < len(replicas), "signer-known", "an opening is of a replica that does not exist")
        for opening in proof.openings:
            replica = replicas[opening.replica]
            require(
                _signatures.holds(replica.key, _hashes.vote(certified, opening.nonce), opening.signature),
                "vote-signature",
                f"the opening of {replica.name} does not hold",
            )


@dataclass(frozen=True)
class Descent:
    """A succession that has verified."""

    predecessor: Lineage
    """With the handovers up to the cut, and never any more."""
    service: bytes
    cut: _wire.Header
    forked: int | None
    """The number of the configuration that signed two branches, if one did."""
    signers: tuple[_wire.Member, ...]


class Lineage:
    """A genesis and the handovers that have verified from it. Threads may share it."""

    def __init__(self, genesis: _wire.Genesis, descent: Descent | None = None) -> None:
        _soundness.check_genesis(genesis)
        self.genesis, self.descent = genesis, descent
        self.service = descent.service if descent else _hashes.service(genesis)
        self.first_index = end_of(descent.cut) if descent else 1
        self.request_window = genesis.parameters.request_window
        self.handovers: list[_wire.Handover] = []
        founding = _wire.Header(
            configuration=bytes(32),
            view=0,
            seq=0,
            first=False,
            parent=self.service,
            history_root=EMPTY_ROOT,
            transactions_root=EMPTY_ROOT,
            first_index=self.first_index - 1,
            count=1,
            time=descent.cut.time if descent else 0,
            evidence_hash=_hashes.no_evidence(),
            checkpoint=genesis.state_digest,
            new_checkpoint=None,
            next_configuration=_hashes.configuration(genesis.configuration),
            last_governance=0,
        )
        self.epochs = [_Epoch(genesis.configuration, founding, _hashes.batch_id(founding))]
        self._lock = threading.RLock()

    def up_to(self, epoch: int) -> Lineage:
        """A copy with so many handovers, which learns on its own."""
        other = copy.copy(self)
        other.handovers, other.epochs = self.handovers[:epoch], self.epochs[: epoch + 1]
        return other

    def descents(self) -> list[Descent]:
        """The successions that lead here, newest first."""
        return [self.descent, *self.descent.predecessor.descents()] if self.descent else []

    def first_current_index(self) -> int:
        """No configuration that is known to have ended can vouch for this index or a later one."""
        return end_of(self.epochs[-1].created_by)

    def learn(self, handovers: Sequence[_wire.Handover]) -> None:
        """Verifies handovers from the genesis on, and remembers each that is good and new."""
        with self._lock:
            for epoch, handover in enumerate(handovers):
                is_new = epoch == len(self.handovers)
                if not is_new and handover == self.handovers[epoch]:
                    continue
                header, configuration = handover.header, handover.configuration
                require(
                    header.next_configuration == _hashes.configuration(configuration),
                    "next-configuration",
                    "a handover's batch does not name its configuration",
                )
                self.check_batch(epoch, header, handover.commit)
                if is_new:
                    _soundness.check_configuration(configuration)
                    self.epochs.append(_Epoch(configuration, header, _hashes.batch_id(header)))
                    self.handovers.append(handover)

    def check_committed(self, answer: _wire.Receipt | _wire.Compact) -> None:
        with self._lock:
            self.learn(answer.handovers)
            self.check_batch(len(answer.handovers), answer.header, answer.commit)

    def check_batch(self, epoch: int, header: _wire.Header, proof: _wire.CommitProof) -> None:
        self.epochs[epoch].check_commit(_hashes.batch_reference(header), proof)
        start = self.epochs[epoch].created_by
        require(lies_before(start, header), "premature", "the batch lies before its configuration began")
        if epoch < len(self.handovers):
            last = self.handovers[epoch].header
            require(
                header == last or (lies_before(header, last) and header.next_configuration is None),
                "superseded",
                "the batch was signed by a configuration that had already ended; keep it for an audit",
            )
