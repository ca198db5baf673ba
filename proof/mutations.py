"""For each rule of the model, a run from the start that breaks a theorem once that rule alone is gone.

Such a run shows more than a failed check does: without the rule, no other invariant would do either.
"""

from collections.abc import Callable

import model
from logic import Claim
from runs import FOUNDERS, NO_LOCK, Batch, Run
from theorems import agreement, complete_blame, no_false_blame, one_ledger, openings_are_backed

Script = Callable[[], Run]

MUTATIONS: dict[str, tuple[Run, Claim]] = {}


def without(*rules: str, breaks: Claim) -> Callable[[Script], None]:
    return lambda script: MUTATIONS.update(dict.fromkeys(rules, (script(), breaks)))


def rivals(run: Run) -> tuple[Batch, Batch]:
    return run.extend(run.genesis), run.extend(run.genesis)


def alone() -> Run:
    """Replica 0 is the only correct one."""
    return Run(1, 2, 3)


def committed() -> tuple[Run, Batch, Batch]:
    """With one replica faulty, a batch has a commit certificate. Its parent comes first in the result."""
    run = Run(3)
    parent = run.extend(run.genesis)
    run.vote(parent, 1, 2, 3)
    return run, parent, run.certify(run.extend(parent), 1, 2, 3)


def ended(*successors: int) -> tuple[Run, Batch, Batch]:
    """The same, and that batch ends its configuration."""
    run = Run(3)
    parent = run.extend(run.genesis)
    run.vote(parent, 1, 2, 3)
    return run, parent, run.certify(run.extend(parent, successors=successors), 1, 2, 3)


def take_office(run: Run, end: Batch, replica: int, signers: tuple[int, ...] = (1, 2, 3)) -> Batch:
    """The one successor commits a batch."""
    run.hand_over(end, replica)
    return run.certify(run.extend(end, configuration=end.id, signers=signers), replica)


def prepared(run: Run, parent: Batch) -> Batch:
    batch = run.extend(parent)
    run.vote(batch, *FOUNDERS)
    return batch


# Well-formed chains.


@without("extend: its parent is well-formed", breaks=complete_blame)
def _() -> Run:
    run = Run(*FOUNDERS)
    run.certify(run.extend(run.genesis), 1, 2, 3)
    run.certify(run.extend(run.header(run.genesis, view=1)), 1, 2, 3)
    return run


@without("extend: has the next seq", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    parent = run.extend(run.genesis)
    run.vote(run.extend(parent, seq=parent.seq), 0)
    run.vote(parent, 0)
    return run


@without("extend: has the right history", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    parent, other = rivals(run)
    run.vote(parent, 0)
    run.vote(run.extend(parent, history={0: run.genesis.id, 1: other.id}), 0)
    return run


@without("extend: stays or succeeds", breaks=agreement)
def _() -> Run:
    run, parent, end = ended(0)
    run.hand_over(end, 0)
    run.certify(run.extend(parent, configuration=end.id), 0)
    return run


@without("extend: is first if it starts a view", breaks=agreement)
def _() -> Run:
    run, parent, batch = committed()
    run.leave(batch.rank, 1, 2)
    run.certify(run.extend(parent, view=1, first=False), 1, 2, 3)
    return run


@without("extend: is first after an end", breaks=agreement)
def _() -> Run:
    run, _, end = ended(0)
    run.certify(run.extend(end), 1, 2, 3)
    take_office(run, end, 0)
    return run


@without("extend: carries its parent's tail", breaks=agreement)
def _() -> Run:
    run, parent, batch = committed()
    run.leave(batch.rank, 1, 2, 3)
    run.certify(run.extend(run.extend(parent), view=1, reported=batch.rank), 1, 2, 3)
    return run


@without("extend: carries a quorum's view-changes", breaks=agreement)
def _() -> Run:
    run, parent, batch = committed()
    run.leave(batch.rank, 1, 2)
    run.certify(run.extend(parent, view=1), 1, 2, 3)
    return run


@without("extend: covers their locks", breaks=agreement)
def _() -> Run:
    run, parent, batch = committed()
    run.leave(batch.rank, 1, 2, 3)
    run.certify(run.extend(parent, view=1, reported=batch.rank), 1, 2, 3)
    return run


# Handovers and commits.


def usurped(run: Run, parent: Batch) -> Batch:
    """A rival of `parent`'s child, certified by a configuration that the faulty replica made up."""
    made_up = run.extend(parent, successors=(3,))
    run.vote(made_up, 0, 3)
    return run.certify(run.header(made_up, configuration=made_up.id, successors=(0,)), 3)


@without("accept_handover: is by a configuration in office", breaks=one_ledger)
def _() -> Run:
    run, parent, batch = committed()
    run.commit(batch, 1)
    run.hand_over(usurped(run, parent))
    return run


@without("accept_handover: ends it", breaks=agreement)
def _() -> Run:
    run, _, batch = committed()
    run.certify(run.extend(batch), 1, 2, 3)
    run.hand_over(batch, 1, 2)
    run.certify(run.extend(batch, configuration=batch.id), 1, 2, 3)
    return run


@without("accept_handover: has a commit proof", breaks=agreement)
def _() -> Run:
    run = Run(3)
    end = run.extend(run.extend(run.genesis), successors=(0,))
    run.vote(end, 1, 2, 3)
    run.leave(NO_LOCK, 1, 2, 3)
    run.certify(run.extend(run.genesis, view=1), 1, 2, 3)
    take_office(run, end, 0)
    return run


@without("hand_over: is its configuration's handover", breaks=no_false_blame)
def _() -> Run:
    run, _, end = ended(0)
    take_office(run, end, 0)
    take_office(run, end, 0)
    return run


@without("hand_over: forgets its last vote", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    run.leave(NO_LOCK, *FOUNDERS)
    end = run.certify(run.extend(run.extend(run.genesis, view=1), successors=(0,)), *FOUNDERS)
    run.hand_over(end, 0)
    for _ in range(2):
        run.vote(run.extend(end, configuration=end.id), 0)
    return run


@without("commit: extends its ledger", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    one, other = rivals(run)
    run.commit(run.certify(one, *FOUNDERS), 0)
    run.commit(run.certify(other, 1, 2, 3), 0)
    run.vote(run.extend(other), 0)
    return run


@without("commit: is by a configuration in office", breaks=one_ledger)
def _() -> Run:
    run = Run(3)
    made_up = run.extend(run.extend(run.genesis), successors=(3,))
    run.vote(made_up, 1, 2, 3)
    run.commit(run.certify(run.extend(made_up, configuration=made_up.id), 3), 0)
    run.leave(NO_LOCK, 1, 2, 3)
    run.commit(run.certify(run.extend(run.genesis, view=1), 1, 2, 3), 1)
    return run


@without("commit: has a commit proof", breaks=one_ledger)
def _() -> Run:
    run = Run()
    for replica, batch in enumerate(rivals(run)):
        run.commit(batch, replica)
    return run


@without("commit: stops at the end", breaks=one_ledger)
def _() -> Run:
    run, _, end = ended(0)
    run.leave(end.rank, 1, 2, 3)
    run.commit(run.certify(run.extend(end, view=1, reported=end.rank), 1, 2, 3), 1)
    run.commit(take_office(run, end, 0), 0)
    return run


# Signatures cannot be forged.


@without("forge_vote: is faulty", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    for batch in rivals(run):
        run.do(model.forge_vote, 0, batch)
    return run


@without("forge_opening: is faulty", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    run.leave(NO_LOCK, 0)
    run.do(model.forge_opening, 0, run.extend(run.genesis))
    return run


@without("forge_view_change: is faulty", breaks=no_false_blame)
def _() -> Run:
    run, _, _ = committed()
    run.do(model.forge_view_change, 1, run.genesis.id, 1, NO_LOCK)
    return run


# Votes.


@without("vote: is in that configuration", breaks=no_false_blame)
def _() -> Run:
    run, parent, end = ended(0)
    run.hand_over(end, 1)
    run.vote(run.extend(parent), 1)
    return run


@without("vote: is in that view", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    one, other = rivals(run)
    run.vote(one, 0)
    run.leave(NO_LOCK, 0)
    run.vote(other, 0)
    return run


@without("vote: the chain is well-formed", breaks=agreement)
def _() -> Run:
    run, parent, batch = committed()
    run.leave(batch.rank, 1, 2)
    run.certify(run.header(parent, view=1), 1, 2, 3)
    return run


@without("vote: the chain extends its ledger", breaks=no_false_blame)
def _() -> Run:
    run, parent, batch = committed()
    run.commit(batch, 1)
    run.vote(run.extend(run.extend(parent)), 1)
    return run


@without("vote: a first batch ends nothing", breaks=agreement)
def _() -> Run:
    run, _, end = ended(0)
    run.leave(end.rank, 1, 2, 3)
    second_end = run.certify(run.extend(end, view=1, reported=end.rank, successors=(1,)), 1, 2, 3)
    take_office(run, end, 0)
    take_office(run, second_end, 1)
    return run


@without("vote: extends its last vote", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    one, other = rivals(run)
    run.vote(one, 0)
    run.vote(run.extend(other), 0)
    return run


@without("vote: or leads to its last vote", "vote: records it", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    for batch in rivals(run):
        run.vote(batch, 0)
    return run


@without("vote: only a new one is last", breaks=no_false_blame)
def _() -> Run:
    run, parent, _ = committed()
    run.vote(parent, 1)
    run.vote(run.extend(parent), 1)
    return run


@without("vote: a new one is not committed", breaks=no_false_blame)
def _() -> Run:
    run, _, batch = committed()
    run.commit(batch, 1)
    run.vote(run.extend(batch), 1)
    run.vote(run.extend(run.extend(batch)), 1)
    return run


# Openings, locks and view-changes.


@without("open: is in that configuration", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    batch = prepared(run, run.genesis)
    run.leave(NO_LOCK, 0)
    run.hand_over(run.certify(run.extend(batch, successors=(0,)), 1, 2, 3), 0)
    run.open(batch, 0)
    return run


@without("open: is in that view", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    batch = prepared(run, run.genesis)
    run.leave(NO_LOCK, 0)
    run.open(batch, 0)
    return run


@without("open: has sent its vote", breaks=no_false_blame)
def _() -> Run:
    run, parent, batch = committed()
    run.vote(run.extend(parent), 0)
    run.open(batch, 0)
    return run


@without("open: the batch has prepared", breaks=openings_are_backed)
def _() -> Run:
    run = Run()
    run.certify(run.extend(run.genesis), 0)
    return run


@without("open: raises its lock", "view_change: reports its lock", breaks=no_false_blame)
def _() -> Run:
    run, _, _ = committed()
    run.leave(NO_LOCK, 1)
    return run


@without("open: never lowers its lock", breaks=no_false_blame)
def _() -> Run:
    run, parent, _ = committed()
    run.open(parent, 1)
    run.leave(parent.rank, 1)
    return run


@without("enter: never goes back", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    batch = prepared(run, run.genesis)
    run.leave(NO_LOCK, 0)
    run.do(model.enter, 0, 0)
    run.open(batch, 0)
    return run


@without("view_change: is in that view", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    run.do(model.view_change, 0, 1, NO_LOCK)
    run.send(model.send_view_change, 0, run.genesis.id, 1, NO_LOCK, sync=True)
    run.open(prepared(run, run.genesis), 0)
    return run


# Syncs and crashes.


@without("send_vote: its promise is synced", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    one, other = rivals(run)
    run.vote(one, 0, sync=False)
    run.crash(0, ticket=0)
    run.vote(other, 0)
    return run


@without("send_opening: its promise is synced", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    run.open(prepared(run, run.genesis), 0, sync=False)
    run.crash(0, ticket=1)
    run.leave(NO_LOCK, 0)
    return run


@without("send_view_change: its promise is synced", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    batch = prepared(run, run.genesis)
    run.leave(NO_LOCK, 0, sync=False)
    run.crash(0, ticket=1)
    run.open(batch, 0)
    return run


@without("crash: keeps what was synced", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    one, other = rivals(run)
    run.vote(one, 0)
    run.crash(0, ticket=0)
    run.vote(other, 0)
    return run


@without("crash: keeps its lock", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    run.open(prepared(run, run.genesis), 0)
    run.crash(0, ticket=2)
    run.leave(NO_LOCK, 0)
    return run


@without("crash: drops what was held", breaks=no_false_blame)
def _() -> Run:
    run = Run()
    one, other = rivals(run)
    run.do(model.vote, 0, one)
    run.crash(0, ticket=0)
    run.vote(other, 0)
    run.do(model.send_vote, 0, 1, one)
    return run


# The judge. Each of its conditions is all that protects some replica that did nothing wrong.


@without("R1: another batch in that place", "R1: one place", breaks=no_false_blame)
def _() -> Run:
    return committed()[0]


@without("R1: one view", breaks=no_false_blame)
def _() -> Run:
    run = alone()
    run.vote(run.extend(run.genesis), 0)
    run.leave(NO_LOCK, *FOUNDERS)
    run.vote(run.extend(run.genesis, view=1), 0)
    return run


@without("R1: one configuration", breaks=no_false_blame)
def _() -> Run:
    run, parent, end = ended(0)
    run.vote(run.extend(parent), 0)
    take_office(run, end, 0)
    return run


@without("R2: one configuration", breaks=no_false_blame)
def _() -> Run:
    run, _, end = ended(0)
    run.leave(NO_LOCK, 0)
    take_office(run, end, 0)
    return run


@without("R2: a later view", "R2: a lower lock", breaks=no_false_blame)
def _() -> Run:
    run, _, batch = committed()
    run.leave(batch.rank, 1, 2, 3)
    run.certify(run.extend(batch, view=1, reported=batch.rank), 1, 2, 3)
    return run
