"""Usage: list_paths.py COMMIT

Prints a Rust file that imports every public path of that commit which is not `doc(hidden)`.
It relies on rustfmt, which starts each item of a module in the first column.
"""

import re
import subprocess
import sys
from collections.abc import Iterator

ITEM = re.compile(r"^((?:(?:#\[|///).*\n)*)pub (?:const (?=fn)|async )?(\w+) (\w+)", re.M)
HIDDEN = "#[doc(hidden)]"


def git(*words: str) -> str:
    return subprocess.run(["git", *words], capture_output=True, text=True).stdout


def paths(commit: str, module: list[str]) -> Iterator[str]:
    stem = "/".join(["src", *module[1:]])
    text = "".join(git("show", f"{commit}:{stem}{end}") for end in (".rs", "/mod.rs", "/lib.rs"))
    if not text:
        sys.exit(f"{commit} has no file for {'::'.join(module)}")
    for item in ITEM.finditer(text):
        attributes, kind, name = item.groups()
        if HIDDEN in attributes:
            continue
        if kind == "use":
            names = re.findall(r"([\w*]+)\s*[,};]", text[item.start(3) : text.index(";", item.start(3)) + 1])
        else:
            names = [name]
        yield from ("::".join([*module, name]) for name in names)
        if kind == "mod":
            yield from paths(commit, [*module, name])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(f"//! Every public path of commit {sys.argv[1]}. Made by `list_paths.py`.\n")
    for path in sorted(paths(sys.argv[1], ["iaccf"])):
        print(f"use {path} as _;")
