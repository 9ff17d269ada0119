"""Each example runs, and reaches what it sets out to show."""

import runpy
from pathlib import Path

import matplotlib
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


def robust_losses_win(variables):
    square, *robust = variables["errors"].values()
    return max(robust) < square / 2


CLAIMS = {
    **dict.fromkeys(
        ("psd_completion", "kernel_learning", "coloured_unfolding", "sparse_pca", "symmetric_nmf"),
        robust_losses_win,
    ),
    "multiview_denoising": lambda v: v["errors"]["together"] < 0.8 * v["errors"]["alone"],
    "multiview_verification": lambda v: v["tight"] > 0 and not v["found"].tight,
    "graphical_lasso": lambda v: v["mistakes"]["latent"] < v["mistakes"]["plain"] / 10,
    "max_cut": lambda v: 0.878 * v["result"].bound <= v["weight"] <= v["result"].bound,
    "movielens": lambda v: v["rmse"] < 0.9 * v["baseline"],
    "completion": lambda v: v["error"] < 0.05,
    "multiclass": lambda v: v["accuracy"] > 0.93,
    "multitask": lambda v: v["accuracy"] > 0.85,
    "regression": lambda v: v["error"] < v["baseline"] * 0.7,
    "phase_retrieval": lambda v: v["error"] < 1e-3,
    "sum_of_squares": lambda v: abs(v["result"].value - 3) < 1e-3,
    "key_rate": lambda v: 0 <= 1 - 2 * v["leak"] - v["rate"] < 1e-4,
    "power_flow": lambda v: v["mismatch"] < 1e-5,
    "tomography": lambda v: v["fidelity"] > 0.95,
    "exact_completion": lambda v: v["error"] < 1e-5,
    "hankel_completion": lambda v: v["error"] < 1e-3,
    "robust_pca": lambda v: v["error"] < 1e-3 and Path("robust_pca.png").exists(),
    "ratings_with_effects": lambda v: v["errors"][1] < v["errors"][0] - 0.005,
}


SLOW = "coloured_unfolding", "phase_retrieval"
NAMES = sorted(path.stem for path in EXAMPLES.glob("*.py"))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in NAMES]
)
def test_example(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert "result" not in variables or variables["result"].status.startswith("optimal")
    assert CLAIMS[name](variables)
