"""What is proved. Capitals that no quantifier binds are universal."""

from logic import Claim, Term, all_of, always, any_of, exists, forall, implies, rule
from model import (
    Q2,
    R2,
    A,
    B,
    E,
    H,
    K,
    P,
    Q,
    R,
    V,
    after_end,
    ancestor,
    batch_id,
    certified,
    changed,
    configuration,
    correct,
    first,
    gathering,
    handed_over,
    history,
    installs,
    ledger,
    member,
    opened,
    prepared,
    quorum_of,
    rank,
    seq,
    view,
    voted,
    well_formed,
)


def r1(replica: Term, one: Term, other: Term) -> Term:
    """`Court::two_branches`. It sees names, and paths that a header's `history_root` admits, but never a chain."""

    def is_rival(rival: Term) -> Term:
        return rule("R1: another batch in that place", rival != batch_id(one))

    return all_of(
        voted(replica, one),
        voted(replica, other),
        rule("R1: one configuration", configuration(one) == configuration(other)),
        rule("R1: one view", view(one) == view(other)),
        any_of(
            all_of(rule("R1: one place", seq(one) == seq(other)), is_rival(batch_id(other))),
            exists([H], history(other, seq(one), H), is_rival(H)),
        ),
    )


def r2(replica: Term, batch: Term, entered: Term, lock: Term) -> Term:
    """`Court::hidden_lock`, with `ViewChange::hides`."""
    anywhere = exists([H], changed(replica, H, entered, lock))
    return all_of(
        opened(replica, batch),
        rule("R2: one configuration", changed(replica, configuration(batch), entered, lock), without=anywhere),
        rule("R2: a later view", view(batch) < entered),
        rule("R2: a lower lock", lock < rank(batch)),
    )


def on_one_chain(one: Term, other: Term) -> Term:
    return any_of(ancestor(one, other), ancestor(other, one))


def is_aside(batch: Term) -> Term:
    """An empty batch after its configuration's end."""
    return all_of(first(batch), after_end(batch))


def conflict(lower: Term, higher: Term) -> Term:
    """Two commit certificates of one configuration, where the higher has a well-formed chain without the lower."""
    is_same = all_of(seq(lower) == seq(higher), batch_id(lower) == batch_id(higher))
    return all_of(
        certified(lower),
        certified(higher),
        configuration(lower) == configuration(higher),
        rank(lower) <= rank(higher),
        well_formed(higher),
        ~any_of(is_same, history(higher, seq(lower), batch_id(lower))),
    )


# This is asked only of configurations that a handover has put in office. Anyone can make up others.
QUORUMS_SHARE_A_CORRECT_REPLICA = always(
    implies(
        [handed_over(E), quorum_of(Q, batch_id(E)), quorum_of(Q2, batch_id(E))],
        exists([R], correct(R), member(R, Q), member(R, Q2)),
    )
)

agreement = Claim(
    "agreement",
    implies(
        [installs(P, A), certified(A), ~is_aside(A), installs(E, B), certified(B), ~is_aside(B)], on_one_chain(A, B)
    ),
    premise=QUORUMS_SHARE_A_CORRECT_REPLICA,
)

no_false_blame = Claim("no false blame", implies(correct(R), ~r1(R, A, B), ~r2(R, A, V, K)))

is_guilty = any_of(exists([E], ancestor(E, B), r1(R, A, E)), exists([V, K], r2(R, A, V, K)))

complete_blame = Claim(
    "complete blame",
    implies(
        conflict(A, B),
        exists([Q], quorum_of(Q, configuration(A)), forall([R], implies([member(R, Q), opened(R, A)], is_guilty))),
    ),
)

# Two more, which connect those to what replicas keep.

end_of_ledger = ledger(R, gathering(R))

one_ledger = Claim(
    "one ledger",
    all_of(
        implies([correct(R), correct(R2)], on_one_chain(end_of_ledger, ledger(R2, gathering(R2)))),
        implies([correct(R), handed_over(E)], on_one_chain(end_of_ledger, E)),
    ),
    premise=QUORUMS_SHARE_A_CORRECT_REPLICA,
)

openings_are_backed = Claim("openings are backed", implies([correct(R), opened(R, B)], well_formed(B), prepared(B)))

THEOREMS = [agreement, no_false_blame, complete_blame, one_ledger, openings_are_backed]
