"""The manual's code, the layers of imports, and life without the extras."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gaugeopt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LAYERS = [
    "checker",
    "kernels",
    "operators",
    "conic",
    "losses",
    "gauges",
    "program",
    "certificates",
    "solvers",
    "dispatch",
]
SHARED = {"options": 0, "result": LAYERS.index("dispatch")}
"""Plain records that are defined at the front door, and the lowest layer that may use each."""


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```python" in p.read_text()],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, str(page), "exec"), variables)
    plt.close("all")
    results = [value for value in variables.values() if isinstance(value, gaugeopt.Result)]
    assert all(result.status.startswith("optimal") for result in results)


def test_links_lead_somewhere_and_the_reference_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in gaugeopt.__all__ if f"`{name}" not in reference] == []


def test_the_api_pages_cover_every_public_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    drawn = re.findall(r"^::: gaugeopt\.(\w+)$", pages, re.MULTILINE)
    submodules = ["distributed", "estimators", "graphs", "plots"]
    assert sorted(drawn) == sorted([*gaugeopt.__all__, *submodules])


def test_every_picture_is_shown_and_has_alt_text():
    shown = {
        (page.parent / target).resolve(): text
        for page in PAGES
        for text, target in re.findall(r"!\[([^]]*)\]\(([^)]+)\)", page.read_text())
    }
    assert [p for p in (ROOT / "docs").rglob("*.png") if not shown.get(p.resolve())] == []


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_follow_the_layers():
    for path in (ROOT / "reductions").rglob("*.py"):
        assert all(name[0] != "gaugeopt" for name in imported(path)), path
    for level, layer in enumerate(LAYERS):
        for path in (ROOT / "gaugeopt" / layer).rglob("*.py"):
            for name in imported(path):
                assert name[0] != "cvxpy" or layer == "dispatch", path
                if name[0] == "gaugeopt":
                    assert (
                        SHARED[name[1]] if name[1] in SHARED else LAYERS.index(name[1])
                    ) <= level, (path, name)


def test_the_checker_shares_no_code_with_the_rewritings():
    for path in (ROOT / "gaugeopt" / "checker").glob("*.py"):
        assert all("rewriting" not in name and "reduction" not in name for name in imported(path))


WITHOUT_EXTRAS = """
import importlib, sys
extras = ["pandas", "polars", "sklearn", "matplotlib", "dask", "distributed"]
sys.modules.update(dict.fromkeys(extras))
import cvxpy as cp, numpy as np, gaugeopt
X = cp.Variable((60, 60))
fit = cp.sum_squares(gaugeopt.observations(np.ones((60, 60))).residual(X))
print(gaugeopt.solve(cp.Problem(cp.Minimize(fit + cp.normNuc(X)))).status)
for name in ("estimators", "plots", "distributed"):
    try:
        importlib.import_module("gaugeopt." + name)
    except ImportError as error:
        print(error)
"""


def test_without_extras_it_solves_and_says_what_is_missing():
    status, *messages = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_EXTRAS], cwd=ROOT, text=True
    ).splitlines()
    assert status == "optimal"
    assert [re.search(r"\[(\w+)\]", message)[1] for message in messages] == [
        "sklearn",
        "plots",
        "dask",
    ]
