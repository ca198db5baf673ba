"""Checks the proof, its witnesses, its mutations and its tie to the code. `.ci/proof` installs what this needs.

With arguments, it checks only what has one of them in its name.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import solver
import tie
from invariant import PROOF
from logic import CheckError
from model import ACTIONS
from mutations import MUTATIONS
from runs import RefusedError
from theorems import THEOREMS
from witnesses import WITNESSES

Checks = Iterator[tuple[str, Callable[[], None]]]

OBLIGATIONS = list(solver.obligations(PROOF, THEOREMS))


def prove(obligation: solver.Obligation) -> None:
    state = solver.refute(obligation)
    if state is not None:
        raise CheckError(f"it fails in this state:\n{state}")


def reach(name: str) -> None:
    run, goal = WITNESSES[name]
    holds = run.play()
    if not holds(goal):
        raise CheckError("its run does not get there")
    if broken := [theorem.name for theorem in THEOREMS if not holds(theorem.whole())]:
        raise CheckError(f"its run breaks {broken}")


def mutate(rule: str) -> None:
    if rule not in MUTATIONS:
        raise CheckError("mutations.py has no run for this rule")
    run, theorem = MUTATIONS[rule]
    if run.play(removed=rule)(theorem.whole()):
        raise CheckError(f"its run does not break {theorem.name}")
    try:
        if not run.play()(theorem.whole()):
            raise CheckError(f"its run breaks {theorem.name} even with the rule")
    except RefusedError:
        pass
    touched = (obligation for obligation in OBLIGATIONS if rule in obligation.counterexample.names("rule"))
    if all(solver.refute(obligation, removed=rule) is None for obligation in touched):
        raise CheckError("the solver accepts the proof without it")


def require_none(find: Callable[[], Iterator[str]]) -> None:
    if faults := list(find()):
        raise CheckError("\n".join(faults))


def proof() -> Checks:
    yield "cycles among sorts are seen", solver.require_cycles_seen
    yield "quorums overlap", solver.require_quorums_overlap
    yield from ((obligation.name, partial(prove, obligation)) for obligation in OBLIGATIONS)


def witnesses() -> Checks:
    yield from ((name, partial(reach, name)) for name in WITNESSES)


def mutations() -> Checks:
    terms = [theorem.body for theorem in THEOREMS]
    terms += [term for action in ACTIONS for term in (action.condition(), *(value for _, value in action.updates))]
    rules = {name for term in terms for name in term.names("rule")}
    yield from ((f'without "{rule}"', partial(mutate, rule)) for rule in sorted(rules | set(MUTATIONS)))


def ties() -> Checks:
    yield "the simulator's checks", partial(require_none, tie.missing_checks)
    yield "the manual's tables", partial(require_none, tie.missing_rows)


def main(wanted: list[str]) -> str | None:
    checked, failed = 0, 0
    for part in (proof, witnesses, mutations, ties):
        started, passed = time.monotonic(), 0
        for name, check in part():
            if wanted and not any(text in name for text in wanted):
                continue
            checked += 1
            try:
                check()
                passed += 1
            except CheckError as error:
                failed += 1
                print(f"FAILED {name}: {error}", flush=True)
        print(f"{part.__name__}: {passed} passed, in {time.monotonic() - started:.0f} s", flush=True)
    if not checked:
        return f"No check has any of {wanted} in its name."
    return f"{failed} failed." if failed else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
