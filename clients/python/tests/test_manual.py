"""The programs of docs/python.md, as they are written."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from harness import ROOT


def test_the_manuals_programs_print_what_it_says(tmp_path: Path) -> None:
    run = f"{shlex.quote(sys.executable)} -W error"
    page, programs = re.subn(
        r"^```python\n(.*?)^```$",
        lambda block: f"```sh\n{run} - <<'PROGRAM'\n{block[1]}PROGRAM\n```",
        (ROOT / "docs/python.md").read_text(encoding="utf-8"),
        flags=re.M | re.S,
    )
    assert programs == page.count("```text output") > 0
    (tmp_path / "python.md").write_text(page, encoding="utf-8")
    subprocess.run([sys.executable, ROOT / "tests/manual/follow.py", tmp_path / "python.md"], check=True)
