"""Usage: links.py PAGE...

Fails if a relative link in a Markdown page names a file or a heading that does not exist.
"""

import re
import sys
from pathlib import Path


def prose(page: Path) -> str:
    return re.sub(r"^```.*?^```$", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page: Path, link: str) -> bool:
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))


def main() -> None:
    links = [
        (page, link)
        for page in map(Path, sys.argv[1:])
        for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page)))
        if not re.match(r"[a-z]+:", link)
    ]
    broken = [f"{page}: {link} does not resolve" for page, link in links if not resolves(page, link)]
    if broken or not links:
        sys.exit("\n".join(broken) or "There are no links to check.")
    print(f"{len(links)} links resolve")


if __name__ == "__main__":
    main()
