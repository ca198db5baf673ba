"""Many-sorted first-order logic, and the actions and claims that are written in it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

Sort = str
BOOL = "Bool"


class CheckError(Exception):
    """A check did not pass."""


@dataclass(frozen=True)
class Symbol:
    """A function, or a relation if its sort is BOOL."""

    name: str
    domain: tuple[Sort, ...]
    sort: Sort

    def __call__(self, *arguments: Term) -> Term:
        if tuple(argument.sort for argument in arguments) != self.domain:
            raise TypeError(f"{self.name} takes {self.domain}")
        return Term("apply", self.sort, arguments, self.name)


@dataclass(frozen=True, eq=False)
class Term:
    """A term or a formula. The parts of a quantifier are its variables and then its body."""

    kind: str
    sort: Sort
    parts: tuple[Term, ...] = ()
    name: str = ""

    def __eq__(self, other: Term) -> Term:  # type: ignore[override]
        return _compare("equal", self, other)

    def __ne__(self, other: Term) -> Term:  # type: ignore[override]
        return ~(self == other)

    def __le__(self, other: Term) -> Term:
        return _compare("at most", self, other)

    def __lt__(self, other: Term) -> Term:
        return ~(other <= self)

    def __invert__(self) -> Term:
        return Term("not", BOOL, (self,))

    def __bool__(self) -> bool:
        raise TypeError("Python's `and`, `or`, `not` and chained comparisons do not make formulas")

    def walk(self) -> Iterator[Term]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def names(self, kind: str) -> set[str]:
        return {term.name for term in self.walk() if term.kind == kind}

    def free(self) -> dict[str, Term]:
        if self.kind == "variable":
            return {self.name: self}
        bound = {part.name for part in self.parts[:-1]} if self.kind in ("forall", "exists") else set()
        return {name: term for part in self.parts for name, term in part.free().items() if name not in bound}

    def rewrite(self, change: Callable[[Term], Term]) -> Term:
        """Applies `change` once to each subterm, from the leaves up."""
        return change(Term(self.kind, self.sort, tuple(part.rewrite(change) for part in self.parts), self.name))

    def substitute(self, variables: Sequence[Term], values: Sequence[Term]) -> Term:
        if [variable.sort for variable in variables] != [value.sort for value in values]:
            raise TypeError(f"wrong values for {[variable.name for variable in variables]}")
        value_of = {variable.name: value for variable, value in zip(variables, values, strict=True)}
        return self.rewrite(lambda term: value_of.get(term.name, term) if term.kind == "variable" else term)


def _compare(kind: str, left: Term, right: Term) -> Term:
    if left.sort != right.sort:
        raise TypeError(f"a {left.sort} is compared with a {right.sort}")
    return Term(kind, BOOL, (left, right))


def function(name: str, *sorts: Sort) -> Symbol:
    return Symbol(name, sorts[:-1], sorts[-1])


def relation(name: str, *sorts: Sort) -> Symbol:
    return Symbol(name, sorts, BOOL)


def variables(names: str, sort: Sort) -> list[Term]:
    return [Term("variable", sort, name=name) for name in names.split()]


def all_of(*formulas: Term) -> Term:
    return Term("and", BOOL, formulas)


def any_of(*formulas: Term) -> Term:
    return Term("or", BOOL, formulas)


TRUE, FALSE = all_of(), any_of()


def implies(premises: Term | list[Term], *conclusions: Term) -> Term:
    return any_of(~(all_of(*premises) if isinstance(premises, list) else premises), all_of(*conclusions))


def choose(condition: Term, then: Term, otherwise: Term) -> Term:
    return Term("if", then.sort, (condition, then, otherwise))


_serials = itertools.count()


def _quantify(kind: str, bound: Sequence[Term], body: Term) -> Term:
    # Each quantifier gets names of its own, so that no substitution captures a variable.
    fresh = [Term("variable", variable.sort, name=f"{variable.name}!{next(_serials)}") for variable in bound]
    return Term(kind, BOOL, (*fresh, body.substitute(bound, fresh))) if bound else body


def forall(bound: Sequence[Term], *formulas: Term) -> Term:
    return _quantify("forall", bound, all_of(*formulas))


def exists(bound: Sequence[Term], *formulas: Term) -> Term:
    return _quantify("exists", bound, all_of(*formulas))


def always(formula: Term) -> Term:
    """`formula`, for all values of its free variables."""
    return forall(list(formula.free().values()), formula)


def rule(name: str, term: Term, without: Term = TRUE) -> Term:
    """Means `term`. The mutation called `name` puts `without` in its place."""
    return Term("rule", term.sort, (term, without), name)


def resolve(term: Term, removed: str | None) -> Term:
    """`term` with every rule in force but `removed`."""
    return term.rewrite(lambda part: part.parts[part.name == removed] if part.kind == "rule" else part)


# Each pair is a symbol applied to variables, and its new value there.
Updates = Sequence[tuple[Term, Term]]


def before(formula: Term, updates: Updates) -> Term:
    """What must hold before `updates`, which are simultaneous, for `formula` to hold after them."""
    update_of = {target.name: (target, value) for target, value in updates}

    def change(term: Term) -> Term:
        if term.kind != "apply" or term.name not in update_of:
            return term
        target, value = update_of[term.name]
        return value.substitute(target.parts, term.parts)

    return formula.rewrite(change)


@dataclass(frozen=True, eq=False)
class Action:
    """A step. `given` says what its parameters stand for, and `guards` are the checks that permit it."""

    name: str
    parameters: Sequence[Term]
    updates: Updates
    given: Sequence[Term] = ()
    guards: Mapping[str, Term] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for scope, term in [((), self.condition()), *((target.parts, value) for target, value in self.updates)]:
            if stray := set(term.free()) - {variable.name for variable in (*self.parameters, *scope)}:
                raise TypeError(f"{self.name} does not bind {stray}")

    def condition(self) -> Term:
        return all_of(*self.given, *(rule(f"{self.name}: {name}", guard) for name, guard in self.guards.items()))


@dataclass(eq=False)
class Claim:
    """Says that in each reachable state where `premise` holds, `body` holds for all values of its free variables."""

    name: str
    body: Term
    premise: Term = field(default_factory=all_of)

    def whole(self) -> Term:
        return implies(self.premise, always(self.body))

    def at(self, **values: Term) -> Instance:
        """The claim for these values alone. Any other variable means what it does in the claim being proved."""
        free = self.body.free()
        body = self.body.substitute([free[name] for name in values], list(values.values()))
        return Instance(self, implies(self.premise, body))


@dataclass(frozen=True, eq=False)
class Instance:
    claim: Claim
    formula: Term


@dataclass(frozen=True, eq=False)
class Argument:
    """Why `claims` hold. By induction: they hold at the start, and after any step from a state where all that is in
    `using` holds. Otherwise: they follow from `using` in the same state."""

    claims: Sequence[Claim]
    using: Sequence[Claim | Instance]
    by_induction: bool
