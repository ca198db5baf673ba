"""Plays runs of the model with real numbers, real quorums and no solver. It evaluates the very same formulas."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import model
from logic import Action, CheckError, Term, Updates, resolve

FOUNDERS = (0, 1, 2, 3)
VIEWS = (0, 1)
NO_LOCK = ()

State = Mapping[str, Callable[..., Any]]
Rank = tuple[int, ...]


class RefusedError(CheckError):
    """The model does not allow a step."""


@dataclass(frozen=True, eq=False)
class Batch:
    id: int
    parent: Batch | None
    configuration: int
    view: int
    seq: int
    first: bool
    # The replicas of the configuration that it creates, if it ends its own.
    successors: Sequence[int] | None
    history: Mapping[int, int]
    signers: frozenset[int]
    reported: Rank

    @property
    def rank(self) -> Rank:
        return self.view, self.seq


def quorums(replicas: Sequence[int]) -> list[frozenset[int]]:
    return [frozenset(it) for it in itertools.combinations(replicas, len(replicas) - (len(replicas) - 1) // 3)]


def evaluate(term: Term, state: State, domains: Mapping[str, Sequence[Any]], values: Mapping[str, Any]) -> Any:
    if term.kind == "variable":
        return values[term.name]
    if term.kind in ("forall", "exists"):
        *bound, body = term.parts
        names, choices = [it.name for it in bound], itertools.product(*(domains[it.sort] for it in bound))
        cases = (evaluate(body, state, domains, {**values, **dict(zip(names, it, strict=True))}) for it in choices)
        return all(cases) if term.kind == "forall" else any(cases)
    if term.kind == "if":
        condition, then, otherwise = term.parts
        return evaluate(then if evaluate(condition, state, domains, values) else otherwise, state, domains, values)
    parts = (evaluate(part, state, domains, values) for part in term.parts)
    match term.kind:
        case "and":
            return all(parts)
        case "or":
            return any(parts)
        case "not":
            return not next(parts)
        case "equal":
            return next(parts) == next(parts)
        case "at most":
            return next(parts) <= next(parts)
    return state[term.name](*parts)


class Run:
    """A script: the batches that exist, and a list of steps."""

    def __init__(self, *faulty: int) -> None:
        self.faulty = faulty
        self.genesis = Batch(1, None, 0, 0, 0, False, FOUNDERS, {}, frozenset(), NO_LOCK)
        self.batches = [self.genesis]
        self.steps: list[tuple[Action, tuple[Any, ...]]] = []
        self.gathering = dict.fromkeys(FOUNDERS, 1)

    def do(self, action: Action, *arguments: Any) -> None:
        self.steps.append((action, arguments))

    def header(
        self, parent: Batch, signers: Iterable[int] = (1, 2, 3), reported: Rank = NO_LOCK, **fields: Any
    ) -> Batch:
        """A child of `parent` that is as it should be but for `fields`. Its evidence names `signers`."""
        configuration = fields.get("configuration", parent.id if parent is self.genesis else parent.configuration)
        view = fields.get("view", parent.view if configuration == parent.configuration else 0)
        due: dict[str, Any] = {
            "configuration": configuration,
            "view": view,
            "seq": parent.seq + 1,
            "first": (configuration, view) != (parent.configuration, parent.view),
            "successors": None,
            "history": {**parent.history, parent.seq: parent.id},
        }
        batch = Batch(len(self.batches) + 1, parent, signers=frozenset(signers), reported=reported, **due | fields)
        self.batches.append(batch)
        return batch

    def extend(self, parent: Batch, **fields: Any) -> Batch:
        batch = self.header(parent, **fields)
        self.do(model.extend, batch, parent)
        return batch

    def creator(self, batch: Batch) -> Batch:
        return self.batches[batch.configuration - 1]

    def write(self, replica: int) -> int:
        """Hands over the group that was gathering, and returns its ticket."""
        self.gathering[replica] += 1
        self.do(model.write, replica, self.gathering[replica])
        return self.gathering[replica] - 1

    def send(self, action: Action, replica: int, *message: Any, sync: bool) -> None:
        ticket = self.write(replica)
        if sync:
            self.do(model.sync, replica, ticket)
        self.do(action, replica, ticket, *message)

    def vote(self, batch: Batch, *replicas: int, sync: bool = True) -> None:
        for replica in replicas:
            self.do(model.forge_vote if replica in self.faulty else model.vote, replica, batch)
            if replica not in self.faulty:
                self.send(model.send_vote, replica, batch, sync=sync)

    def open(self, batch: Batch, *replicas: int, sync: bool = True) -> None:
        for replica in replicas:
            self.do(model.forge_opening if replica in self.faulty else model.open_, replica, batch)
            if replica not in self.faulty:
                self.send(model.send_opening, replica, batch, sync=sync)

    def certify(self, batch: Batch, *replicas: int) -> Batch:
        self.vote(batch, *replicas)
        self.open(batch, *replicas)
        return batch

    def leave(self, lock: Rank, *replicas: int, sync: bool = True) -> None:
        """They move to view 1 of the first configuration, and report `lock`."""
        for replica in replicas:
            if replica in self.faulty:
                self.do(model.forge_view_change, replica, self.genesis.id, 1, lock)
            else:
                self.do(model.enter, replica, 1)
                self.do(model.view_change, replica, 1, lock)
                self.send(model.send_view_change, replica, self.genesis.id, 1, lock, sync=sync)

    def commit(self, batch: Batch, replica: int) -> None:
        self.do(model.commit, replica, batch, batch, self.creator(batch))

    def hand_over(self, end: Batch, *replicas: int, by: Batch | None = None) -> None:
        self.do(model.accept_handover, end, by or end, self.creator(end))
        for replica in replicas:
            self.do(model.hand_over, replica, end)

    def crash(self, replica: int, ticket: int, lock: Rank = NO_LOCK) -> None:
        self.gathering[replica] += 1
        self.do(model.crash, replica, ticket, self.gathering[replica], lock, self.genesis)

    def domains(self) -> dict[str, Sequence[Any]]:
        places = range(max(batch.seq for batch in self.batches) + 1)
        return {
            model.REPLICA: FOUNDERS,
            model.QUORUM: list({it for batch in self.batches for it in (batch.signers, *self.quorums(batch.id))}),
            model.BATCH: self.batches,
            model.HASH: range(len(self.batches) + 1),
            model.VIEW: VIEWS,
            model.SEQ: places,
            model.RANK: [NO_LOCK, *itertools.product(VIEWS, places)],
            model.TICKET: range(max(self.gathering.values()) + 1),
        }

    def quorums(self, configuration: int) -> list[frozenset[int]]:
        return quorums(self.batches[configuration - 1].successors or FOUNDERS) if configuration else []

    def constants(self) -> State:
        return {
            "correct": lambda replica: replica not in self.faulty,
            "member": lambda replica, quorum: replica in quorum,
            "quorum_of": functools.cache(lambda quorum, configuration: quorum in self.quorums(configuration)),
            "configuration": lambda batch: batch.configuration,
            "view": lambda batch: batch.view,
            "seq": lambda batch: batch.seq,
            "batch_id": lambda batch: batch.id,
            "rank": lambda batch: batch.rank,
            "genuine": lambda _: True,
            "first": lambda batch: batch.first,
            "ends": lambda batch: batch.successors is not None,
            "history": lambda batch, seq, found: batch.history.get(seq) == found,
            "tail_voters": lambda batch: batch.signers,
            "changers": lambda batch: batch.signers,
            "reported": lambda batch, _: batch.reported,
            "genesis": lambda: self.genesis,
            "view_zero": lambda: 0,
            "no_lock": lambda: NO_LOCK,
            "first_ticket": lambda: 0,
            "second_ticket": lambda: 1,
        }

    def play(self, removed: str | None = None) -> Callable[[Term], bool]:
        """Takes each step with the rule `removed` gone. Returns what says whether a formula holds at the end."""
        domains = self.domains()

        def holds(formula: Term, values: Mapping[str, Any] = {}) -> bool:
            return bool(evaluate(resolve(formula, removed), state, domains, values))

        def after(old: State, updates: Updates, values: Mapping[str, Any]) -> State:
            def table(target: Term, value: Term) -> Callable[..., Any]:
                names = [variable.name for variable in target.parts]
                return functools.cache(
                    lambda *at: evaluate(value, old, domains, {**values, **dict(zip(names, at, strict=True))})
                )

            return {**old, **{target.name: table(target, resolve(value, removed)) for target, value in updates}}

        state = after(self.constants(), model.START, {})
        if false := [name for name, axiom in model.AXIOMS.items() if not holds(axiom)]:
            raise CheckError(f"the run breaks the axioms {false}")
        for number, (action, arguments) in enumerate(self.steps, 1):
            values = {variable.name: value for variable, value in zip(action.parameters, arguments, strict=True)}
            if not all(values[variable.name] in domains[variable.sort] for variable in action.parameters):
                raise CheckError(f"step {number}, {action.name}, has an argument of the wrong sort")
            if not holds(action.condition(), values):
                unmet = [name for name, guard in action.guards.items() if not holds(guard, values)]
                raise RefusedError(f"step {number}, {action.name}, fails {unmet or 'what is given'}")
            state = after(state, action.updates, values)
        return holds
