"""The configurations that a service has had, and what each can commit."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass

from . import _hashes, _signatures, _soundness, _wire
from ._errors import require
from ._merkle import EMPTY_ROOT, Span, leaf

U64_MAX = 2**64 - 1


def _end_of(header: _wire.Header) -> int:
    """The index after the batch's last."""
    return min(header.first_index + header.count, U64_MAX)


def _lies_before(earlier: _wire.Header, later: _wire.Header) -> bool:
    return earlier.seq < later.seq and _end_of(earlier) <= later.first_index


@dataclass(frozen=True)
class _Epoch:
    configuration: _wire.Configuration
    created_by: _wire.Header
    id: bytes

    def check_commit(self, header: _wire.Header, proof: _wire.CommitProof) -> None:
        certified, replicas = header, self.configuration.replicas
        if proof.descendant:
            certified = proof.descendant.header
            history = Span([leaf(_hashes.batch_id(header))], header.seq, certified.seq, proof.descendant.path)
            require(
                certified.configuration == header.configuration and history.root == certified.history_root,
                "descendant",
                "the later batch that was certified does not descend from the batch",
            )
        require(certified.configuration == self.id, "configuration", "the batch is of another configuration or service")
        quorum, signers = len(replicas) - (len(replicas) - 1) // 3, [opening.replica for opening in proof.openings]
        require(len(signers) == quorum, "quorum", f"it has {len(signers)} openings, and must have {quorum}")
        require(signers == sorted(set(signers)), "signer-order", "the openings are repeated or out of order")
        require(signers[-1] < len(replicas), "signer-known", "an opening is of a replica that does not exist")
        reference = _hashes.batch_reference(certified)
        for opening in proof.openings:
            replica = replicas[opening.replica]
            require(
                _signatures.holds(replica.key, _hashes.vote(reference, opening.nonce), opening.signature),
                "vote-signature",
                f"the opening of {replica.name} does not hold",
            )
        require(_lies_before(self.created_by, header), "premature", "the batch lies before its configuration began")


class Lineage:
    """A genesis and the handovers that have verified from it. Threads may share it."""

    def __init__(self, genesis: _wire.Genesis) -> None:
        _soundness.check_genesis(genesis)
        self.service = _hashes.service(genesis)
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
            first_index=0,
            count=1,
            time=0,
            evidence_hash=_hashes.no_evidence(),
            checkpoint=genesis.state_digest,
            new_checkpoint=None,
            next_configuration=_hashes.configuration(genesis.configuration),
            last_governance=0,
        )
        self.epochs = [_Epoch(genesis.configuration, founding, _hashes.batch_id(founding))]
        self._lock = threading.RLock()

    def first_current_index(self) -> int:
        """No configuration that is known to have ended can vouch for this index or a later one."""
        return _end_of(self.epochs[-1].created_by)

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
                self._check_batch(epoch, header, handover.commit)
                if is_new:
                    _soundness.check_configuration(configuration)
                    self.epochs.append(_Epoch(configuration, header, _hashes.batch_id(header)))
                    self.handovers.append(handover)

    def check_committed(self, answer: _wire.Receipt | _wire.Compact) -> None:
        with self._lock:
            self.learn(answer.handovers)
            self._check_batch(len(answer.handovers), answer.header, answer.commit)

    def _check_batch(self, epoch: int, header: _wire.Header, proof: _wire.CommitProof) -> None:
        self.epochs[epoch].check_commit(header, proof)
        if epoch < len(self.handovers):
            last = self.handovers[epoch].header
            require(
                header == last or (_lies_before(header, last) and header.next_configuration is None),
                "superseded",
                "the batch was signed by a configuration that had already ended; keep it for an audit",
            )
