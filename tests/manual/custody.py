"""Usage: custody.py ROOT [ARGUMENT...]

Each folder in ROOT is one party's, and `public` is everyone's. Given the arguments of a command, fails
if one reaches into another party's folder. Given none, fails if a private key, as PEM, hex or raw
bytes, is found anywhere but in the folder of one party.
"""

import base64
import contextlib
import re
import sys
from pathlib import Path

PRIVATE_KEY = re.compile(rb"-----BEGIN PRIVATE KEY-----\s+(\S+)")


def owner(root: Path, path: Path) -> str:
    parts = path.resolve().relative_to(root).parts
    return parts[0] if parts and (root / parts[0]).is_dir() else "public"


def check_arguments(root: Path, arguments: list[str]) -> None:
    for argument in arguments:
        path = Path(argument.split("=")[-1])
        if path.exists() and owner(root, path) not in ("public", owner(root, Path.cwd())):
            sys.exit(f"custody.py: a command in {Path.cwd()} uses {path}")


def check_copies(root: Path) -> None:
    files: dict[Path, bytes] = {}
    for path in root.rglob("*"):
        # Running replicas rename and remove files.
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            files[path] = path.read_bytes()
    for home, content in files.items():
        for body in PRIVATE_KEY.findall(content):
            seed = base64.b64decode(body)[-32:]
            for path, other in files.items():
                holds = any(form in other for form in (body, seed, seed.hex().encode()))
                if holds and (owner(root, path) == "public" or owner(root, path) != owner(root, home)):
                    sys.exit(f"custody.py: the private key in {home} is exposed in {path}")


if __name__ == "__main__":
    if sys.argv[2:]:
        check_arguments(Path(sys.argv[1]), sys.argv[2:])
    else:
        check_copies(Path(sys.argv[1]))
