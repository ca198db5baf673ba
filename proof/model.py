"""The protocol as a transition system. docs/proof.md says which function performs each action.

Lower-case variables are an action's parameters, and capitals range over their whole sort. The model leaves out
each check that the theorems do not need, so it allows more than the code does.
"""

from logic import (
    FALSE,
    TRUE,
    Action,
    Symbol,
    Term,
    all_of,
    always,
    any_of,
    choose,
    exists,
    forall,
    function,
    implies,
    relation,
    rule,
    variables,
)

# A Replica is a key. A Batch is a name that votes can sign, whether or not any header has that name.
# A configuration is the Hash of the batch that created it. A Ticket numbers a group of writes to one log.
REPLICA, QUORUM, BATCH, HASH = "Replica", "Quorum", "Batch", "Hash"
VIEW, SEQ, RANK, TICKET = "View", "Seq", "Rank", "Ticket"

r, R, R2, Signer = variables("r R R2 Signer", REPLICA)
Q, Q2, Signers = variables("Q Q2 Signers", QUORUM)
b, d, p, A, B, C, D, E, F, P = variables("b d p A B C D E F P", BATCH)
h, H = variables("h H", HASH)
v, V = variables("v V", VIEW)
(S,) = variables("S", SEQ)
k, K = variables("k K", RANK)
t, u, T, U = variables("t u T U", TICKET)

# What never changes.

correct = relation("correct", REPLICA)
member = relation("member", REPLICA, QUORUM)
quorum_of = relation("quorum_of", QUORUM, HASH)

configuration = function("configuration", BATCH, HASH)
view = function("view", BATCH, VIEW)
seq = function("seq", BATCH, SEQ)
batch_id = function("batch_id", BATCH, HASH)
rank = function("rank", BATCH, RANK)
# Whether it is the name of a header. If so, the rest are that header's fields and its evidence.
genuine = relation("genuine", BATCH)
first = relation("first", BATCH)
ends = relation("ends", BATCH)
# Whether some Merkle path shows this id at this place under the header's `history_root`.
history = relation("history", BATCH, SEQ, HASH)
tail_voters = function("tail_voters", BATCH, QUORUM)
changers = function("changers", BATCH, QUORUM)
reported = function("reported", BATCH, REPLICA, RANK)

genesis = function("genesis", BATCH)()
view_zero = function("view_zero", VIEW)()
no_lock = function("no_lock", RANK)()
first_ticket, second_ticket = function("first_ticket", TICKET)(), function("second_ticket", TICKET)()


def total_order(sort: str) -> Term:
    x, y, z = variables("X Y Z", sort)
    return all_of(
        always(any_of(x <= y, y <= x)),
        always(implies([x <= y, y <= x], x == y)),
        always(implies([x <= y, y <= z], x <= z)),
    )


AXIOMS = {
    "orders": all_of(
        *map(total_order, [VIEW, SEQ, RANK, TICKET, HASH]), always(view_zero <= V), first_ticket < second_ticket
    ),
    "ranks": all_of(
        always((rank(A) <= rank(B)) == any_of(view(A) < view(B), all_of(view(A) == view(B), seq(A) <= seq(B)))),
        always(no_lock < rank(A)),
    ),
    "no collisions": always(implies([genuine(A), genuine(B), batch_id(A) == batch_id(B)], A == B)),
    # Hashes are ordered by when they first came up.
    "no cycles": always(implies(genuine(A), configuration(A) < batch_id(A))),
    "genesis": all_of(
        genuine(genesis),
        ends(genesis),
        view(genesis) == view_zero,
        always(seq(genesis) <= S),
        always(~history(genesis, S, H)),
    ),
}

# What has been sent. Anyone may see any of it, at any later time, or never.

voted = relation("voted", REPLICA, BATCH)
opened = relation("opened", REPLICA, BATCH)
changed = relation("changed", REPLICA, HASH, VIEW, RANK)

# What anyone has checked, be it a replica, a client or an auditor.

well_formed = relation("well_formed", BATCH)
ancestor = relation("ancestor", BATCH, BATCH)  # or the batch itself
after_end = relation("after_end", BATCH)  # an earlier batch of its chain ended its configuration
handed_over = relation("handed_over", BATCH)

# A replica's promises and ledger, as of each group in its log. The group that is still gathering is its memory.

own_configuration = function("own_configuration", REPLICA, TICKET, HASH)
own_view = function("own_view", REPLICA, TICKET, VIEW)
last_vote = function("last_vote", REPLICA, TICKET, BATCH)  # the genesis stands for none
lock = function("lock", REPLICA, TICKET, RANK)
ledger = function("ledger", REPLICA, TICKET, BATCH)
gathering = function("gathering", REPLICA, TICKET)
synced = function("synced", REPLICA, TICKET)

# What it has only in memory. Each signed message is held with the group that it waits for.

last_vote_committed = relation("last_vote_committed", REPLICA)
held_vote = relation("held_vote", REPLICA, TICKET, BATCH)
held_opening = relation("held_opening", REPLICA, TICKET, BATCH)
held_change = relation("held_change", REPLICA, TICKET, HASH, VIEW, RANK)

HELD = [held_vote(R, T, B), held_opening(R, T, B), held_change(R, T, H, V, K)]

START = [
    *((nothing, FALSE) for nothing in [voted(R, B), opened(R, B), changed(R, H, V, K), last_vote_committed(R), *HELD]),
    (well_formed(B), genesis == B),
    (ancestor(A, B), all_of(genesis == A, genesis == B)),
    (after_end(B), FALSE),
    (handed_over(B), genesis == B),
    (own_configuration(R, T), batch_id(genesis)),
    (own_view(R, T), view_zero),
    (last_vote(R, T), genesis),
    (lock(R, T), no_lock),
    (ledger(R, T), genesis),
    (synced(R), first_ticket),
    (gathering(R), second_ticket),
]


def signed_by(quorum: Term, ballots: Symbol, batch: Term) -> Term:
    each = forall([Signer], implies(member(Signer, quorum), ballots(Signer, batch)))
    return all_of(quorum_of(quorum, configuration(batch)), each)


def prepared(batch: Term) -> Term:
    return exists([Signers], signed_by(Signers, voted, batch))


def certified(batch: Term) -> Term:
    return exists([Signers], signed_by(Signers, opened, batch))


def proves(later: Term, batch: Term) -> Term:
    """`CommitProof::claims`: a commit certificate for the batch, or for one that has it in its history."""
    descends = all_of(genuine(batch), history(later, seq(batch), batch_id(batch)))
    return all_of(certified(later), configuration(later) == configuration(batch), any_of(later == batch, descends))


def installs(creator: Term, batch: Term) -> Term:
    """Handovers lead from the genesis to `creator`, which made the configuration of `batch`."""
    return all_of(handed_over(creator), batch_id(creator) == configuration(batch))


def carries_view_changes(batch: Term) -> Term:
    change = changed(Signer, configuration(batch), view(batch), reported(batch, Signer))
    signed = forall([Signer], implies(member(Signer, changers(batch)), change))
    return all_of(quorum_of(changers(batch), configuration(batch)), signed)


def covers_locks(batch: Term, parent: Term) -> Term:
    highest = choose(configuration(parent) == configuration(batch), rank(parent), no_lock)
    return forall([Signer], implies(member(Signer, changers(batch)), reported(batch, Signer) <= highest))


def add(fact: Term, *values: Term) -> tuple[Term, Term]:
    """Makes `fact` true where its variables have these values."""
    return fact, any_of(fact, all_of(*(variable == value for variable, value in zip(fact.parts, values, strict=True))))


def put(target: Term, value: Term) -> tuple[Term, Term]:
    """Changes `target` for replica r alone."""
    return target, choose(r == R, value, target)


def mine(promise: Symbol) -> Term:
    return promise(r, gathering(r))


def remember(promise: Symbol, value: Term) -> tuple[Term, Term]:
    """Changes the memory of replica r, and no group that it has written."""
    return put(promise(R, T), choose(gathering(r) <= T, value, promise(R, T)))


# Checks that anyone can make.

stays = configuration(b) == configuration(p)
has_ended = any_of(ends(p), after_end(p))
starts_later_view = all_of(first(b), view(b) != view_zero)

extend = Action(
    "extend",
    [b, p],
    # p is the parent that b's header names. To check b a second time would change nothing.
    given=[genuine(b), ~well_formed(b)],
    guards={
        "its parent is well-formed": well_formed(p),
        "has the next seq": forall([S], (seq(b) > S) == (seq(p) >= S)),
        "has the right history": forall(
            [S, H], history(b, S, H) == any_of(history(p, S, H), all_of(seq(p) == S, batch_id(p) == H))
        ),
        "stays or succeeds": any_of(all_of(stays, p != genesis), configuration(b) == batch_id(p)),
        "is first if it starts a view": first(b) == any_of(~stays, view(b) != view(p)),
        "is first after an end": implies(has_ended, first(b)),
        "carries its parent's tail": implies([first(b), p != genesis], signed_by(tail_voters(b), voted, p)),
        "carries a quorum's view-changes": implies(starts_later_view, carries_view_changes(b)),
        "covers their locks": implies(starts_later_view, covers_locks(b, p)),
    },
    updates=[
        add(well_formed(B), b),
        (ancestor(A, B), choose(b == B, any_of(b == A, ancestor(A, p)), ancestor(A, B))),
        (after_end(B), choose(b == B, all_of(stays, has_ended), after_end(B))),
    ],
)

accept_handover = Action(
    "accept_handover",
    [b, d, p],
    given=[genuine(b)],
    guards={"is by a configuration in office": installs(p, b), "ends it": ends(b), "has a commit proof": proves(d, b)},
    updates=[add(handed_over(B), b)],
)

# A faulty replica signs anything at any time. An opening has its vote's signature in it.

FAULTY = {"is faulty": ~correct(r)}
REVEAL = [add(voted(R, B), r, b), add(opened(R, B), r, b)]

forge_vote = Action("forge_vote", [r, b], guards=FAULTY, updates=[add(voted(R, B), r, b)])
forge_opening = Action("forge_opening", [r, b], guards=FAULTY, updates=REVEAL)
forge_view_change = Action(
    "forge_view_change", [r, h, v, k], guards=FAULTY, updates=[add(changed(R, H, V, K), r, h, v, k)]
)

# What a correct replica does in memory.

IN_VIEW = {
    "is in that configuration": configuration(b) == mine(own_configuration),
    "is in that view": view(b) == mine(own_view),
}
last = mine(last_vote)
is_new = any_of(last == genesis, rank(last) < rank(b))
has_voted_in_view = all_of(last != genesis, view(last) == mine(own_view))

vote = Action(
    "vote",
    [r, b],
    guards={
        **IN_VIEW,
        "the chain is well-formed": well_formed(b),
        "the chain extends its ledger": implies(well_formed(b), ancestor(mine(ledger), b)),
        # All that the theorems need of execution. A first batch is empty, so no member's vote passes in it.
        "a first batch ends nothing": implies(first(b), ~ends(b)),
        "extends its last vote": implies(
            [has_voted_in_view, is_new], any_of(last_vote_committed(r), ancestor(last, b))
        ),
        "or leads to its last vote": implies([has_voted_in_view, ~is_new], ancestor(b, last)),
    },
    updates=[
        remember(
            last_vote,
            rule("vote: records it", choose(rule("vote: only a new one is last", is_new), b, last), without=last),
        ),
        put(
            last_vote_committed(R),
            all_of(last_vote_committed(r), rule("vote: a new one is not committed", ~is_new)),
        ),
        add(held_vote(R, T, B), r, gathering(r), b),
    ],
)

raised = choose(rule("open: never lowers its lock", mine(lock) <= rank(b)), rank(b), mine(lock))

open_ = Action(
    "open",
    [r, b],
    guards={**IN_VIEW, "has sent its vote": voted(r, b), "the batch has prepared": prepared(b)},
    updates=[
        remember(lock, rule("open: raises its lock", raised, without=mine(lock))),
        add(held_opening(R, T, B), r, gathering(r), b),
    ],
)

# No timer is modelled: a replica may leave its view at any moment, for any later one.
enter = Action("enter", [r, v], guards={"never goes back": mine(own_view) <= v}, updates=[remember(own_view, v)])

view_change = Action(
    "view_change",
    [r, v, k],
    guards={"is in that view": v == mine(own_view), "reports its lock": k == mine(lock)},
    updates=[add(held_change(R, T, H, V, K), r, gathering(r), mine(own_configuration), v, k)],
)

commit = Action(
    "commit",
    [r, b, d, p],
    guards={
        "extends its ledger": ancestor(mine(ledger), b),
        "is by a configuration in office": installs(p, b),
        "has a commit proof": proves(d, b),
        # A replica commits the batch of any handover that it takes, wherever a quorum has put that.
        "stops at the end": any_of(~after_end(b), handed_over(b)),
    },
    updates=[remember(ledger, b), put(last_vote_committed(R), any_of(last_vote_committed(r), ancestor(last, b)))],
)

hand_over = Action(
    "hand_over",
    [r, b],
    guards={"is its configuration's handover": all_of(handed_over(b), configuration(b) == mine(own_configuration))},
    updates=[
        remember(own_configuration, batch_id(b)),
        remember(own_view, view_zero),
        remember(last_vote, rule("hand_over: forgets its last vote", genesis, without=last)),
        remember(lock, no_lock),
        put(last_vote_committed(R), FALSE),
    ],
)

# Its disk, and the gate. Any number of groups may be on their way, while it goes on signing.

write = Action("write", [r, t], given=[gathering(r) < t], updates=[put(gathering(R), t)])
sync = Action("sync", [r, t], given=[synced(r) <= t, t < gathering(r)], updates=[put(synced(R), t)])

SYNCED = {"its promise is synced": t <= synced(r)}

send_vote = Action("send_vote", [r, t, b], given=[held_vote(r, t, b)], guards=SYNCED, updates=forge_vote.updates)
send_opening = Action("send_opening", [r, t, b], given=[held_opening(r, t, b)], guards=SYNCED, updates=REVEAL)
send_view_change = Action(
    "send_view_change",
    [r, t, h, v, k],
    given=[held_change(r, t, h, v, k)],
    guards=SYNCED,
    updates=forge_view_change.updates,
)

# It starts again from group t, and u is its next. A torn group can leave it a higher lock k, and damage a shorter
# ledger b.
crash = Action(
    "crash",
    [r, t, u, k, b],
    given=[t < u, ancestor(b, ledger(r, t))],
    guards={"keeps what was synced": synced(r) <= t, "keeps its lock": lock(r, t) <= k},
    updates=[
        *(put(promise(R, T), promise(r, t)) for promise in [own_configuration, own_view, last_vote]),
        put(lock(R, T), k),
        put(ledger(R, T), b),
        put(synced(R), t),
        put(gathering(R), u),
        put(last_vote_committed(R), ancestor(last_vote(r, t), b)),
        *((held, all_of(held, rule("crash: drops what was held", r != R, without=TRUE))) for held in HELD),
    ],
)

ACTIONS = [value for value in list(globals().values()) if isinstance(value, Action)]
