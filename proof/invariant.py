"""The inductive invariant, and how the theorems follow from it. Nothing here need be trusted: the solver checks it.

A claim that says "for each batch there is a batch" is used only `at` named values, which keeps every question to the
solver decidable.
"""

from logic import Argument, Claim, Instance, Symbol, Term, all_of, any_of, exists, forall, implies
from model import (
    HELD,
    R2,
    A,
    B,
    C,
    D,
    E,
    F,
    H,
    K,
    P,
    Q,
    R,
    S,
    T,
    U,
    V,
    after_end,
    ancestor,
    batch_id,
    carries_view_changes,
    certified,
    changed,
    changers,
    configuration,
    correct,
    covers_locks,
    ends,
    first,
    gathering,
    genesis,
    genuine,
    handed_over,
    held_change,
    held_opening,
    held_vote,
    history,
    installs,
    last_vote,
    last_vote_committed,
    ledger,
    lock,
    member,
    opened,
    own_configuration,
    own_view,
    p,
    prepared,
    proves,
    quorum_of,
    r,
    rank,
    reported,
    seq,
    signed_by,
    synced,
    t,
    tail_voters,
    view,
    voted,
    well_formed,
)
from theorems import (
    QUORUMS_SHARE_A_CORRECT_REPLICA,
    agreement,
    complete_blame,
    conflict,
    end_of_ledger,
    is_aside,
    no_false_blame,
    on_one_chain,
    one_ledger,
    openings_are_backed,
    r1,
    r2,
)

PROOF: list[Argument] = []


def inductive(claims: list[Claim], *using: Claim | Instance) -> None:
    PROOF.append(Argument(claims, using, by_induction=True))


def follows(claim: Claim, *using: Claim | Instance) -> None:
    PROOF.append(Argument([claim], using, by_induction=False))


# 1. Well-formed batches make a tree, and their history roots tell the truth about it.

tree = [
    Claim("the genesis is well-formed", well_formed(genesis)),
    Claim("chains start at the genesis", implies(well_formed(B), genuine(B), ancestor(genesis, B), ancestor(B, B))),
    Claim("chains are well-formed throughout", implies(ancestor(A, B), well_formed(A), well_formed(B))),
    Claim("ancestry is transitive", implies([ancestor(A, B), ancestor(B, C)], ancestor(A, C))),
    Claim("ancestors lie on one chain", implies([ancestor(A, C), ancestor(B, C)], on_one_chain(A, B))),
    Claim("seq rises", implies([ancestor(A, B), A != B], seq(A) < seq(B))),
]
inductive(tree, *tree)

histories = [
    Claim("a history is of earlier places", implies([well_formed(B), history(B, S, H)], seq(B) > S)),
    Claim("it has no gap", implies([well_formed(B), seq(B) > S], exists([H], history(B, S, H)))),
    Claim("it has no rival of an ancestor", implies([ancestor(A, B), history(B, seq(A), H)], batch_id(A) == H)),
    Claim("it has only ancestors", implies([well_formed(B), genuine(A), history(B, S, batch_id(A))], ancestor(A, B))),
]
inductive(histories, *histories, *tree)

is_end_before = all_of(ancestor(A, B), A != B, configuration(A) == configuration(B), ends(A))

creators_precede = Claim(
    "a configuration descends from its creator",
    implies([well_formed(B), genesis != B, genuine(A), batch_id(A) == configuration(B)], ancestor(A, B)),
)
only_first_follow = Claim(
    "only first batches follow an end", all_of(implies(is_end_before, after_end(B)), implies(after_end(B), first(B)))
)
boundaries = [
    creators_precede,
    only_first_follow,
    Claim("an end comes before", implies(after_end(B), well_formed(B), genesis != B)),
    Claim("no configuration returns", implies(ancestor(A, B), configuration(A) <= configuration(B))),
    Claim("an end that is followed has prepared", implies([is_end_before, genesis != A], prepared(A))),
]
inductive(boundaries, *boundaries, *tree)

# 2. Any group from which a correct replica could start again remembers all that may have left it by then.

is_live = all_of(correct(R), synced(R) <= T)


def is_due(sent: Symbol, held: Symbol, *message: Term) -> Term:
    """R has sent the message, or may once group T is synced."""
    return all_of(is_live, any_of(sent(R, *message), exists([U], U <= T, held(R, U, *message))))


def is_signed(sent: Symbol, held: Symbol, *message: Term) -> Term:
    return all_of(correct(R), any_of(sent(R, *message), exists([U], held(R, U, *message))))


def still(where: Term, *promises: Term) -> Term:
    """Group T is past that configuration, or is in it and has these promises."""
    return all_of(where <= own_configuration(R, T), implies(where == own_configuration(R, T), *promises))


handovers_end = Claim("handovers are of headers that end", implies(handed_over(E), genuine(E), ends(E)))
groups = [
    Claim("memory is not synced", synced(R) < gathering(R)),
    Claim("nothing waits for a later group", implies(any_of(*HELD), gathering(R) >= T)),
    Claim(
        "later groups start as memory",
        implies(
            gathering(R) <= T,
            *(it(R, T) == it(R, gathering(R)) for it in [own_configuration, own_view, last_vote, lock, ledger]),
        ),
    ),
    Claim("no replica is before the first configuration", batch_id(genesis) <= own_configuration(R, T)),
    handovers_end,
]
inductive(groups, *groups)

last = last_vote(R, T)
votes_are_checked = Claim(
    "votes are for checked batches", implies(is_signed(voted, held_vote, B), well_formed(B), ~all_of(first(B), ends(B)))
)
openings_have_votes = Claim(
    "an opening has its vote", implies(any_of(opened(R, B), held_opening(R, U, B)), voted(R, B))
)
ballots = [votes_are_checked, openings_have_votes]
inductive(ballots, *ballots)

one_branch = Claim(
    "votes in a view are on one branch",
    implies(
        [
            is_signed(voted, held_vote, A),
            is_signed(voted, held_vote, B),
            configuration(A) == configuration(B),
            view(A) == view(B),
        ],
        on_one_chain(A, B),
    ),
)
votes = [
    one_branch,
    Claim(
        "the last vote is in no later view",
        implies(
            [is_live, last != genesis],
            well_formed(last),
            configuration(last) == own_configuration(R, T),
            view(last) <= own_view(R, T),
        ),
    ),
    Claim(
        "votes are remembered",
        implies(
            is_due(voted, held_vote, B),
            still(
                configuration(B),
                last != genesis,
                rank(B) <= rank(last),
                implies(view(B) == view(last), ancestor(B, last)),
            ),
        ),
    ),
    Claim(
        "a committed last vote is in the ledger",
        implies([correct(R), last_vote_committed(R)], ancestor(last_vote(R, gathering(R)), ledger(R, gathering(R)))),
    ),
]
inductive(votes, *votes, *ballots, *groups, *tree)

nothing_hidden = Claim(
    "no view-change hides an opening",
    implies(
        [is_signed(opened, held_opening, B), is_signed(changed, held_change, configuration(B), V, K), view(B) < V],
        rank(B) <= K,
    ),
)
locks = [
    nothing_hidden,
    Claim(
        "openings are remembered",
        implies(is_due(opened, held_opening, B), still(configuration(B), rank(B) <= lock(R, T))),
    ),
    Claim("view-changes are remembered", implies(is_due(changed, held_change, H, V, K), still(H, own_view(R, T) >= V))),
]
inductive(locks, *locks, *groups)

follows(no_false_blame, one_branch, nothing_hidden, *tree, *histories)

openings_are_prepared = Claim("openings are prepared", implies(is_signed(opened, held_opening, B), prepared(B)))
inductive([openings_are_prepared], openings_are_prepared.at())
follows(openings_are_backed, openings_are_prepared.at(), *ballots)

# 3. A chain that ends above the view of A has a first batch F, with parent P, at which it passes that view.

passage = Claim(
    "a chain passes each lower view at a first batch",
    implies(
        [well_formed(B), view(A) < view(B)],
        exists(
            [F, P],
            ancestor(P, F),
            ancestor(F, B),
            first(F),
            configuration(F) == configuration(B),
            view(A) < view(F),
            carries_view_changes(F),
            covers_locks(F, P),
            implies(configuration(P) == configuration(F), view(P) <= view(A), signed_by(tail_voters(F), voted, P)),
        ),
    ),
)
inductive([passage], passage.at(), passage.at(B=p), *tree)

is_inherited = Claim("a history is inherited", implies([ancestor(A, B), history(A, S, H)], history(B, S, H)))
is_recorded = Claim("it has each ancestor", implies([ancestor(A, B), A != B], history(B, seq(A), batch_id(A))))
inductive([is_inherited, is_recorded], is_inherited, is_recorded, *tree)


def convicts(quorum: Term, offence: Term) -> Term:
    each = forall([R], implies([member(R, quorum), opened(R, A)], offence))
    return all_of(quorum_of(quorum, configuration(A)), each)


# Complete blame, saying also where the auditor finds the quorum's signatures.
evidence = Claim(
    "the evidence is in the higher certificate or in a first batch of its chain",
    implies(
        conflict(A, B),
        any_of(
            forall([Q], implies(signed_by(Q, opened, B), convicts(Q, r1(R, A, B)))),
            exists(
                [F, P],
                ancestor(P, F),
                ancestor(F, B),
                first(F),
                any_of(convicts(tail_voters(F), r1(R, A, P)), convicts(changers(F), r2(R, A, view(F), reported(F, R)))),
            ),
        ),
    ),
)
follows(evidence, passage.at(), openings_have_votes, is_inherited, is_recorded, *tree, *histories)
follows(complete_blame, evidence.at(), *tree)

# 4. Agreement. Within a configuration, a fork would convict a correct replica.


def if_honest(name: str, body: Term) -> Claim:
    return Claim(name, body, premise=QUORUMS_SHARE_A_CORRECT_REPLICA)


quorums_check = if_honest(
    "what prepares was checked", implies([installs(P, B), prepared(B)], well_formed(B), ~all_of(first(B), ends(B)))
)
follows(quorums_check, votes_are_checked)

no_conflict = if_honest("no certificates conflict", implies(installs(P, A), ~conflict(A, B)))
follows(no_conflict, evidence.at(), no_false_blame)

certificates_agree = if_honest(
    "a configuration's certificates agree",
    implies([installs(P, A), installs(P, B), certified(A), certified(B)], on_one_chain(A, B)),
)
follows(
    certificates_agree,
    no_conflict.at(),
    no_conflict.at(A=B, B=A),
    quorums_check.at(),
    quorums_check.at(B=A),
    openings_have_votes,
    *tree,
    *histories,
)

proofs_descend = if_honest("a commit proof is by a descendant", implies([installs(P, A), proves(C, A)], ancestor(A, C)))
follows(proofs_descend, quorums_check.at(B=C), openings_have_votes, *tree, *histories)

proofs_agree = if_honest(
    "a configuration's commit proofs agree",
    implies([installs(P, A), installs(P, B), proves(C, A), proves(D, B)], on_one_chain(A, B)),
)
follows(proofs_agree, certificates_agree.at(A=C, B=D), proofs_descend.at(), proofs_descend.at(A=B, C=D), *tree)

one_end = if_honest("a configuration ends once", implies([installs(P, A), proves(C, A), ends(A)], ~after_end(A)))
follows(one_end, proofs_descend.at(), quorums_check.at(B=A), openings_have_votes, *tree, *boundaries)


def leads_to(creator: Term, later: Term) -> Term:
    """The configuration that `creator` made has handed over, at `later` or before it."""
    return exists([E, D], handed_over(E), installs(creator, E), proves(D, E), ancestor(E, later))


founded = Claim("the genesis needs no handover", handed_over(genesis))
inductive([founded], founded)

one_line = if_honest(
    "configurations form one line",
    implies([handed_over(A), handed_over(B), A != B], any_of(leads_to(A, B), leads_to(B, A))),
)
inductive(
    [one_line],
    one_line.at(),
    one_line.at(B=p),
    one_line.at(A=p),
    founded,
    proofs_descend,
    proofs_agree,
    one_end,
    handovers_end,
    *tree,
    creators_precede,
    only_first_follow,
)

all_agree = if_honest(
    "all commit proofs agree",
    implies(
        [installs(P, A), proves(C, A), ~is_aside(A), installs(F, B), proves(D, B), ~is_aside(B)], on_one_chain(A, B)
    ),
)
follows(
    all_agree,
    one_line.at(A=P, B=F),
    proofs_descend,
    proofs_agree,
    handovers_end,
    *tree,
    creators_precede,
    only_first_follow,
)
follows(agreement, all_agree.at(C=A, D=B, F=E))


# 5. Ledgers and handovers hold only what has a commit proof.


def is_settled(batch: Term) -> Term:
    is_on_chain = any_of(~after_end(F), handed_over(F))
    has_proof = exists([F, P, D], ancestor(batch, F), installs(P, F), proves(D, F), is_on_chain)
    return all_of(well_formed(batch), any_of(batch == genesis, has_proof))


ledgers = Claim("ledgers are settled", is_settled(ledger(R, T)))
inductive([ledgers], ledgers.at(), ledgers.at(R=r, T=t), *tree)

handovers = Claim(
    "handovers have proofs", implies([handed_over(E), genesis != E], exists([P, D], installs(P, E), proves(D, E)))
)
inductive([handovers], handovers.at())

handovers_are_settled = if_honest("handovers are settled", implies(handed_over(E), is_settled(E)))
follows(handovers_are_settled, handovers.at(), handovers_end, proofs_descend, *tree)

settled_agree = if_honest("what is settled agrees", implies([is_settled(A), is_settled(B)], on_one_chain(A, B)))
follows(settled_agree, all_agree, one_end, handovers_end, *tree)
follows(
    one_ledger,
    ledgers.at(T=gathering(R)),
    ledgers.at(R=R2, T=gathering(R2)),
    handovers_are_settled.at(),
    settled_agree.at(A=end_of_ledger, B=ledger(R2, gathering(R2))),
    settled_agree.at(A=end_of_ledger, B=E),
)
