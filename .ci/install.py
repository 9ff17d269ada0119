"""Install the committed project from a wheel and from a git URL, and use each as a newcomer would.

Each goes into a new environment outside the checkout, so this needs a package index.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
SDPA = "1\n1\n2\n1.0\n0 1 1 2 1.0\n1 1 1 1 1.0\n1 1 2 2 1.0\n"
"""The largest eigenvalue of [[0, 1], [1, 0]]."""


def output(folder: Path, *command: str | Path) -> str:
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def check(requirement: str, folder: Path) -> None:
    folder.mkdir()
    output(folder, sys.executable, "-m", "venv", "environment")
    python, command = (folder / "environment" / "bin" / name for name in ("python", "gaugeopt"))
    output(folder, python, "-I", "-m", "pip", "install", "--quiet", "--no-compile", requirement)
    (folder / "problem.dat-s").write_text(SDPA)
    version = output(folder, python, "-I", "-c", "import gaugeopt; print(gaugeopt.__version__)")
    for found, expected in [
        (output(folder, python, "-I", "-c", EXAMPLE), "optimal "),
        (output(folder, command, "--quiet", "problem.dat-s"), "optimal"),
        (output(folder, command, "--version"), version),
    ]:
        if expected not in found:
            raise SystemExit(f"{requirement}: expected {expected!r} in {found!r}.")
    print(f"{requirement} works.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch, url = Path(name), f"git+{ROOT.as_uri()}"
        output(scratch, sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", url)
        check(str(next(scratch.glob("*.whl"))), scratch / "from_wheel")
        check(url, scratch / "from_git")
