"""Verifies a genesis of either kind, and whether a verifier may move to a successor."""

import dataclasses

from . import _codec, _hashes, _signatures, _wire
from ._errors import RivalSuccessorError, VerificationError, require
from ._lineage import Descent, Lineage, descends, end_of

_MOST_SUCCESSIONS = 64
_HIGHEST_FIRST_INDEX = 2**62


def _canonical(genesis: _wire.Genesis) -> _wire.Genesis:
    access = dataclasses.replace(genesis.access, keys=tuple(sorted(set(genesis.access.keys))))
    return dataclasses.replace(genesis, access=access)


def read_genesis(text: str) -> Lineage:
    document = _codec.parse(text)
    if not (isinstance(document, dict) and document.get("version") == 2 and "successions" in document):
        return Lineage(_canonical(_codec.read(_wire.Genesis, document)))
    ancestry: _wire.Ancestry = _codec.read(_wire.Ancestry, document)
    require(1 <= len(ancestry.successions) <= _MOST_SUCCESSIONS, "succession-count", "it must have 1 to 64 successions")
    lineage = Lineage(_canonical(ancestry.genesis))
    for succession in ancestry.successions:
        lineage = _succeed(lineage, succession)
    return lineage


def _succeed(old: Lineage, succession: _wire.Succession) -> Lineage:
    old.learn(succession.handovers)
    cut = old.epochs[-1].created_by
    if succession.cut:
        cut = succession.cut.header
        old.check_batch(len(old.handovers), cut, succession.cut.commit)
        require(cut.next_configuration is None, "cut-open", "a succession's cut lacks the handover that it makes")
    require(end_of(cut) <= _HIGHEST_FIRST_INDEX, "cut-room", "a succession's cut leaves no indices")
    forked = _forked_epoch(old, cut, succession.fork) if succession.fork else None

    genesis = _canonical(succession.genesis)
    is_same = genesis.application.name == old.genesis.application.name
    require(is_same, "same-application", "a successor names another application")
    epochs = [epoch for one in (old, *(descent.predecessor for descent in old.descents())) for epoch in one.epochs]
    served = {replica.key for epoch in epochs for replica in epoch.configuration.replicas}
    is_fresh = served.isdisjoint(replica.key for replica in genesis.configuration.replicas)
    require(is_fresh, "fresh-keys", "a successor's replica has a key that has served before")

    name = _hashes.successor(old.service, cut, succession.fork, genesis)
    authority = old.epochs[-1 if forked is None else forked].configuration
    signers = _signers(authority, succession.signatures, _hashes.consent(old.service, name))
    return Lineage(genesis, Descent(old, name, cut, forked, signers))


def _forked_epoch(old: Lineage, cut: _wire.Header, fork: _wire.Fork) -> int:
    ids, batch = [epoch.id for epoch in old.epochs], fork.batch
    require(batch.configuration in ids, "configuration", "a succession's fork is of an unknown configuration")
    number = ids.index(batch.configuration)
    old.epochs[number].check_commit(batch, fork.commit)
    last = old.handovers[number].header if number < len(old.handovers) else cut
    if batch.seq == last.seq:
        is_kept = fork.kept == _hashes.batch_id(last) and not fork.path
    else:
        is_kept = descends(last, batch.seq, fork.kept, fork.path)
    conflicts = is_kept and fork.kept != batch.id and batch.seq > old.epochs[number].created_by.seq
    require(conflicts, "fork", "a succession's fork does not conflict with its cut")
    return number


def _signers(
    authority: _wire.Configuration, consents: tuple[_wire.Consent, ...], message: bytes
) -> tuple[_wire.Member, ...]:
    keys = [consent.member for consent in consents]
    signers = tuple(member for member in authority.members if member.key in keys)
    is_orderly = keys == [signer.key for signer in signers]
    require(is_orderly, "consent-order", "a succession's signer is no member, repeated or out of order")
    needed = max(authority.settings.threshold or 0, len(authority.members) // 2 + 1)
    require(len(keys) >= needed, "consent-count", f"a succession has {len(keys)} of the {needed} signatures it needs")
    for signer, consent in zip(signers, consents, strict=True):
        holds = _signatures.holds(signer.key, message, consent.signature)
        require(holds, "consent-signature", f"{signer.name} did not sign this successor")
    return signers


def check_against(descent: Descent, known: Lineage) -> None:
    """`known` is the predecessor as a verifier knows it. Members who were removed would cut before their removal."""
    kept = {epoch.id for epoch in descent.predecessor.epochs}
    for number, epoch in enumerate(known.epochs[: None if descent.forked is None else descent.forked + 1]):
        require(
            epoch.id in kept,
            "ignored-handover",
            f"the successor leaves out the handover to configuration {number}, so its signers may no longer be members",
        )


def check_move(known: Lineage, successor: Lineage) -> None:
    """The two are different services."""
    steps = {descent.predecessor.service: descent for descent in successor.descents()}
    for ours in known.descents():
        if (theirs := steps.get(ours.predecessor.service)) and theirs.service != ours.service:
            both = tuple(signer.name for signer in ours.signers if any(signer.key == it.key for it in theirs.signers))
            raise RivalSuccessorError(ours.predecessor.service.hex(), both)
    if known.service not in steps:
        raise VerificationError(f"it does not descend from service {known.service.hex()}", "descent")
    check_against(steps[known.service], known)
