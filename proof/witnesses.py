"""Runs which show that the theorems speak of something. Each is also a model of the axioms, which are so consistent."""

from collections.abc import Callable

import model
from logic import Term, all_of, exists
from model import (
    A,
    B,
    C,
    K,
    P,
    R,
    V,
    after_end,
    ancestor,
    certified,
    configuration,
    correct,
    genesis,
    installs,
    view,
    view_zero,
    voted,
)
from runs import FOUNDERS, NO_LOCK, Run
from theorems import QUORUMS_SHARE_A_CORRECT_REPLICA, conflict, end_of_ledger, on_one_chain, r1, r2

HONEST = QUORUMS_SHARE_A_CORRECT_REPLICA

# Each name has a run, and what must hold at its end.
WITNESSES: dict[str, tuple[Run, Term]] = {}


def witness(name: str, *goals: Term) -> Callable[[Callable[[], Run]], None]:
    return lambda script: WITNESSES.update({name: (script(), all_of(*goals))})


@witness("a commit", HONEST, exists([R], correct(R), certified(end_of_ledger), end_of_ledger != genesis))
def _() -> Run:
    run = Run()
    run.commit(run.certify(run.extend(run.genesis), 0, 1, 2), 3)
    return run


@witness(
    "a view change that keeps a commit and drops a vote",
    HONEST,
    exists([A, B], certified(A), certified(B), ancestor(A, B), view(A) < view(B)),
    exists([R, B, C], correct(R), voted(R, C), certified(B), ~on_one_chain(B, C)),
)
def _() -> Run:
    run = Run(3)
    kept = run.certify(run.extend(run.genesis), 1, 2, 3)
    run.vote(run.extend(kept), 1)
    run.leave(kept.rank, 1, 2, 3)
    run.certify(run.extend(kept, view=1, reported=kept.rank), 1, 2, 3)
    return run


@witness(
    "a handover by way of an empty batch, which is on no chain",
    HONEST,
    exists(
        [A, B, P],
        after_end(A),
        certified(A),
        installs(P, B),
        genesis != P,
        certified(B),
        view(B) == view_zero,
        view(A) != view_zero,
        ~on_one_chain(A, B),
    ),
)
def _() -> Run:
    run = Run(3)
    end = run.extend(run.extend(run.genesis), successors=(0, 1))
    run.vote(end, 1, 2, 3)
    run.leave(NO_LOCK, 1, 2, 3)
    run.hand_over(end, 0, 1, by=run.certify(run.extend(end, view=1), 1, 2, 3))
    run.commit(run.certify(run.extend(end, configuration=end.id), 0, 1), 0)
    return run


@witness(
    "a crash that loses a vote, and then a vote for its rival",
    HONEST,
    exists([R, A, B], correct(R), voted(R, A), model.well_formed(B), ~on_one_chain(A, B)),
)
def _() -> Run:
    run = Run()
    run.do(model.vote, 0, run.extend(run.genesis))
    run.write(0)
    run.crash(0, ticket=0)
    run.vote(run.extend(run.genesis), 0)
    return run


FORK = all_of(~HONEST, exists([A, B], conflict(A, B), configuration(A) == model.batch_id(genesis)))


@witness("a fork by f+1 in one view, with R1", FORK, exists([R, A, B], r1(R, A, B)))
def _() -> Run:
    run = Run(2, 3)
    run.commit(run.certify(run.extend(run.genesis), 0, 2, 3), 0)
    run.commit(run.certify(run.extend(run.extend(run.genesis)), 1, 2, 3), 1)
    return run


@witness(
    "a fork by f+1 across views, with R2 alone",
    FORK,
    exists([R, A, V, K], r2(R, A, V, K)),
    ~exists([R, A, B], r1(R, A, B)),
)
def _() -> Run:
    run = Run(2, 3)
    run.certify(run.extend(run.genesis), 0, 2, 3)
    run.leave(NO_LOCK, 1, 2, 3)
    run.certify(run.extend(run.genesis, view=1), 1, 2, 3)
    return run


@witness("a fork with everyone faulty", FORK)
def _() -> Run:
    run = Run(*FOUNDERS)
    run.certify(run.header(run.genesis, seq=2), 0, 1, 2)
    run.certify(run.extend(run.extend(run.genesis)), 1, 2, 3)
    return run
