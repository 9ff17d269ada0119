"""Run benchmarks by name, or all of them, and print a Markdown table."""

import argparse
import importlib
from pathlib import Path

import gaugeopt
from benchmarks.harness import BENCHMARKS
from benchmarks.problems import masked_completion

for path in sorted(Path(__file__).parent.glob("bench_*.py")):
    importlib.import_module(f"benchmarks.{path.stem}")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
parser.add_argument(
    "--data", type=Path, help="the folder of public data sets (see docs/performance.md)"
)
parser.add_argument("--cap", type=float, default=300, help="seconds after which a peer is stopped")
parser.add_argument(
    "--plots", type=Path, default=Path(), help="the folder that plots are written to"
)
arguments = parser.parse_args()
if unknown := set(arguments.names) - BENCHMARKS.keys():
    parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")

gaugeopt.solve(masked_completion(100, 3, 0.5, 0.1, 1.0))  # Loads the kernels.
print("| Benchmark | Measured | Target | |\n|---|---|---|---|")
for name in arguments.names or BENCHMARKS:
    if BENCHMARKS[name].__dict__.get("needs_data") and not arguments.data:
        print(f"| {name} | skipped: needs --data | | |")
        continue
    for figure in BENCHMARKS[name](arguments):
        print(figure, flush=True)
