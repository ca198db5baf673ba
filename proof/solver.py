"""Turns the proof into questions for z3, and makes sure that each is decidable."""

import graphlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import z3

from logic import BOOL, Argument, CheckError, Claim, Instance, Sort, Term, all_of, before, exists, forall, resolve
from model import ACTIONS, AXIOMS, BATCH, START, A, B, ancestor

TIMEOUT_SECONDS = 60


@dataclass(frozen=True, eq=False)
class Obligation:
    """Holds if nothing satisfies the axioms and `counterexample`, whose free variables are constants."""

    name: str
    counterexample: Term


def obligations(proof: Sequence[Argument], theorems: Sequence[Claim]) -> Iterator[Obligation]:
    """If all of these hold, so does each theorem in every reachable state."""
    proved: set[Claim] = set()
    for argument in proof:
        used = {fact.claim if isinstance(fact, Instance) else fact for fact in argument.using}
        if early := used - proved - set(argument.claims if argument.by_induction else []):
            raise CheckError(f"used before they are proved: {[claim.name for claim in early]}")
        known = [fact.formula if isinstance(fact, Instance) else fact.whole() for fact in argument.using]
        for claim in argument.claims:
            fails = all_of(claim.premise, ~claim.body)
            if not argument.by_induction:
                yield Obligation(claim.name, all_of(*known, fails))
                continue
            yield Obligation(f"{claim.name}, at the start", before(fails, START))
            for action in ACTIONS:
                if clash := set(claim.body.free()) & {parameter.name for parameter in action.parameters}:
                    raise CheckError(f"{claim.name} speaks of {clash}, which {action.name} takes")
                if fails.names("apply") & {target.name for target, _ in action.updates}:
                    step = all_of(*known, action.condition(), before(fails, action.updates))
                    yield Obligation(f"{claim.name}, after {action.name}", step)
        proved.update(argument.claims)
    if unproved := set(theorems) - proved:
        raise CheckError(f"no argument for {[claim.name for claim in unproved]}")


def growth(term: Term, signs: set[bool], sources: Mapping[str, set[Sort]]) -> Iterator[tuple[Sort, Sort]]:
    """Each pair of sorts such that a function, or an "exists" under a "for all", makes the second from the first.

    `signs` says whether `term` is asserted, denied or both. `sources` has the universal sorts behind each variable.
    """

    def behind() -> set[Sort]:
        return {sort for name in term.free() for sort in sources.get(name, ())}

    if term.kind in ("forall", "exists"):
        *bound, body = term.parts
        for sign in signs:
            if sign == (term.kind == "forall"):
                yield from growth(body, {sign}, {**sources, **{variable.name: {variable.sort} for variable in bound}})
            else:
                yield from ((sort, variable.sort) for sort in behind() for variable in bound)
                yield from growth(body, {sign}, {**sources, **{variable.name: behind() for variable in bound}})
        return
    if term.kind == "apply" and term.sort != BOOL:
        yield from ((sort, term.sort) for sort in behind())
    inner = {"and": signs, "or": signs, "not": {not sign for sign in signs}}.get(term.kind, {True, False})
    for part in term.parts:
        yield from growth(part, inner, sources)


def require_decidable(name: str, formula: Term) -> None:
    """With no cycle among the sorts there are finitely many ground terms, so the solver's search ends."""
    order: graphlib.TopologicalSorter[Sort] = graphlib.TopologicalSorter()
    for source, made in {*growth(formula, {True}, {}), *AXIOM_GROWTH}:
        order.add(made, source)
    try:
        order.prepare()
    except graphlib.CycleError as cycle:
        raise CheckError(f"{name}: outside the decidable fragment, by way of {cycle.args[1]}") from None


def smt(term: Term, declared: dict[str, str]) -> str:
    """`term` in SMT-LIB. Adds the functions that it uses to `declared`."""
    if term.kind == "variable":
        return f"?{term.name}"
    if term.kind in ("forall", "exists"):
        *bound, body = term.parts
        return f"({term.kind} ({' '.join(f'(?{it.name} {smt_sort(it)})' for it in bound)}) {smt(body, declared)})"
    head = {"and": "and true", "or": "or false", "not": "not", "equal": "=", "if": "ite"}.get(term.kind)
    if head is None:
        head = f"${term.name}" if term.kind == "apply" else f"at_most_{term.parts[0].sort}"
        declared[head] = f"(declare-fun {head} ({' '.join(map(smt_sort, term.parts))}) {smt_sort(term)})"
        if not term.parts:
            return head
    return f"({head} {' '.join(smt(part, declared) for part in term.parts)})"


def smt_sort(term: Term) -> str:
    # z3 has a Seq of its own.
    return BOOL if term.sort == BOOL else f"${term.sort}"


ALL_AXIOMS = all_of(*AXIOMS.values())
AXIOM_GROWTH = set(growth(ALL_AXIOMS, {True}, {}))


def is_satisfiable(name: str, solver: Any) -> bool:
    solver.set(timeout=1000 * TIMEOUT_SECONDS)
    answer = solver.check()
    if answer == z3.unknown:
        raise CheckError(f"{name}: the solver gave no answer ({solver.reason_unknown()})")
    return bool(answer == z3.sat)


def refute(obligation: Obligation, removed: str | None = None) -> Any | None:
    """A state in which the obligation fails once the rule `removed` is gone, or None if there is none."""
    formula = resolve(obligation.counterexample, removed)
    require_decidable(obligation.name, formula)
    whole = all_of(ALL_AXIOMS, formula)
    declared: dict[str, str] = {}
    assertion = f"(assert {smt(whole, declared)})"
    sorts = [f"(declare-sort {sort} 0)" for sort in sorted({smt_sort(term) for term in whole.walk()} - {BOOL})]
    constants = [f"(declare-const ?{name} {smt_sort(term)})" for name, term in whole.free().items()]
    # A context of its own, so that no answer or time depends on the questions before.
    solver = z3.SimpleSolver(ctx=z3.Context())
    solver.from_string("\n".join([*sorts, *declared.values(), *constants, assertion]))
    return solver.model() if is_satisfiable(obligation.name, solver) else None


def require_cycles_seen() -> None:
    """Shows that `require_decidable` can fail."""
    for endless in [forall([A], exists([B], ancestor(A, B))), ~exists([A], forall([B], ancestor(A, B)))]:
        if (BATCH, BATCH) not in growth(endless, {True}, {}):
            raise CheckError("a formula with no end of ground terms passed for decidable")


def require_quorums_overlap() -> None:
    """For every N, two sets of q = N - f replicas share more than f."""
    replicas, shared = z3.Ints("replicas shared")
    faults = (replicas - 1) / 3
    solver = z3.Solver()
    solver.add(replicas >= 1, 2 * (replicas - faults) - shared <= replicas, shared <= faults)
    if is_satisfiable("quorums overlap", solver):
        raise CheckError(f"quorums need not overlap: {solver.model()}")
