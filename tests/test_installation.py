"""The package beside a user's own files, and its declared floors."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
pinned = runpy.run_path(str(ROOT / ".ci" / "floors.py"))["pinned"]


@pytest.mark.parametrize(
    ("file", "text", "arguments"),
    [
        ("reductions.py", "raise SystemExit('This was run.')", ["-c", "import gaugeopt"]),
        ("reductions.py", "import gaugeopt", ["reductions.py"]),
        ("reductions/__init__.py", "", ["-c", "import reductions, gaugeopt"]),
    ],
)
def test_a_users_own_reductions_is_named(file, text, arguments, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(text)
    error = subprocess.run(
        [sys.executable, *arguments],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    ).stderr.splitlines()[-1]
    assert error.startswith(f"ImportError: {tmp_path / Path(file).parts[0]} shadows")
    assert "clash" in error and "Rename it" in error


def test_floors_become_pins():
    assert pinned("scs>=3.2.5") == "scs==3.2.5"
    assert pinned("a[b] <3, >= 2.1; python_version>='3'") == "a[b]==2.1; python_version>='3'"
    with pytest.raises(ValueError, match="no floor"):
        pinned("a; python_version>='3'")
