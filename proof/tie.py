"""Holds the simulator's checks and the manual's table to the model's actions."""

import re
from collections.abc import Iterator
from pathlib import Path

from model import ACTIONS, AXIOMS

ROOT = Path(__file__).resolve().parent.parent
CHECKS = "tests/simulation/world/model"
PAGE = "docs/proof.md"


def read(path: Path) -> str:
    """Without comments, where a name proves nothing."""
    return re.sub(r"//.*", "", path.read_text(encoding="utf-8")) if path.is_file() else ""


def missing_checks() -> Iterator[str]:
    source = "".join(map(read, sorted((ROOT / CHECKS).glob("*.rs"))))
    callers = "".join(map(read, (ROOT / CHECKS).parent.rglob("*.rs")))
    for action in ACTIONS:
        check = re.search(rf"\bfn {action.name}\(.*?^    }}$", source, re.S | re.M)
        if not check:
            yield f"{CHECKS} has no check called {action.name}"
            continue
        if f".{action.name}(" not in callers:
            yield f"the simulator never calls its check {action.name}"
        if f'Step("{action.name}"' not in check[0] or ".require(" not in check[0]:
            yield f"the check {action.name} in {CHECKS} requires nothing in that name"
        for guard in action.guards:
            if f'"{guard}"' not in check[0]:
                yield f'the check {action.name} in {CHECKS} lacks the guard "{guard}"'


def missing_rows() -> Iterator[str]:
    page = (ROOT / PAGE).read_text(encoding="utf-8")
    table = page.partition("## Actions\n")[2].partition("\n## ")[0]
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)", table, re.M))
    names = {action.name for action in ACTIONS}
    yield from (f"{PAGE} has no row for the action {name}" for name in sorted(names - set(rows)))
    yield from (f"{PAGE} has a row for {name}, which is no action" for name in sorted(set(rows) - names))
    yield from (f"{PAGE} has no row for the axiom {name}" for name in AXIOMS if f"| {name} |" not in page.lower())
    for action, row in rows.items():
        places = re.findall(r"`([\w/]+\.rs)`: ((?:`\w+`(?:, )?)+)", row)
        if not places:
            yield f"{PAGE} names no function for {action}"
        for file, functions in places:
            for function in re.findall(r"\w+", functions):
                if not re.search(rf"\bfn {function}[(<]", read(ROOT / "src" / file)):
                    yield f"{PAGE} names {function} for {action}, but src/{file} has no such function"
