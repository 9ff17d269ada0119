"""The five applications of Yao et al., "Efficient Low-Rank Semidefinite Programming with Robust
Loss Functions".

Each weight is chosen on clean validation entries. The figure is the RMSE on clean test entries, or
for sparse PCA the explained variance.

- PSD completion: rank 5; 10 m ln m entries with noise of variance 0.1; 5% moved by 10.
- Symmetric NMF: rank 5, exponential factors; 5% raised by 0 or 10.
- Kernel learning on a1a: 6 n pairs split 60:20:20; 5 neighbours; 5 or 10% flipped.
- Coloured unfolding on USPS: rank 5; 20 neighbours, split 60:20:20; 5 or 10% raised by ten times
  the mean.
- Sparse PCA on colon: correlations of the most variable genes' logarithms; l1 weight 0.4.
"""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.neighbors import kneighbors_graph

import gaugeopt
from benchmarks import problems
from benchmarks.harness import Figure, benchmark, needs_data
from gaugeopt import graphs

LOSSES = {"square": cp.square, "l1": cp.abs, "leaky MCP": gaugeopt.leaky_mcp}
TABLE_3 = {500: (0.246, 0.126), 1000: (0.216, 0.121), 1500: (0.172, 0.117), 2000: (0.164, 0.113)}


def tuned(build, weights, parts, read=gaugeopt.entries, **options):
    """Return the test RMSE and the seconds of the solve with the least validation RMSE."""
    runs = []
    for weight in weights:
        problem = build(weight)
        result, (Z,) = gaugeopt.solve(problem, **options), problem.variables()
        if not result.status.startswith("optimal"):
            raise RuntimeError(f"At weight {weight}:\n{result}")
        errors = [np.sqrt(np.mean((read(Z, i, j).value - y) ** 2)) for i, j, y in parts[1:]]
        runs.append((*errors, result.solve_time))
    return min(runs)[1:]


def compared(name, solve):
    """Return a figure with each loss's test RMSE, from ``solve(loss)``."""
    runs = {label: solve(loss) for label, loss in LOSSES.items()}
    return Figure(
        name,
        "; ".join(
            f"{label} {rmse:.3g} ({seconds:.1f} s)" for label, (rmse, seconds) in runs.items()
        ),
    )


def completed(order, parts, loss, **options):
    build = lambda weight: problems.psd_completion(order, parts[0], weight, loss)  # noqa: E731
    return tuned(build, (0.1, 1.0, 5.0), parts, rank=5, **options)


@benchmark
def robust_completion(arguments):
    for order, (l1, mcp) in TABLE_3.items():
        samples = [problems.psd_outliers(order, seed=seed) for seed in range(3)]
        for name, paper in (("l1", l1), ("leaky MCP", mcp)):
            (rmse, seconds), (mm_rmse, mm_seconds) = (
                np.mean(
                    [completed(order, parts, LOSSES[name], algorithm=a) for parts in samples],
                    axis=0,
                )
                for a in ("auto", "mm")
            )
            text = f'RMSE {rmse:.3f} in {seconds:.1f} s; "mm" {mm_rmse:.3f} in {mm_seconds:.1f} s'
            met = max(rmse, mm_rmse) <= paper if name == "l1" else None
            yield Figure(f"Table 3, order {order}, {name}", text, f"paper: {paper}", met)


@benchmark
def symmetric_nmf(arguments):
    for order in (1000, 2000):
        parts = problems.psd_outliers(order, nonnegative=True)
        yield compared(
            f"Symmetric NMF, order {order}",
            lambda f, n=order, p=parts: completed(n, p, f, nonnegative=True),
        )


def split(rng, i, j, clean, noisy):
    """Divide pairs 60:20:20. Only the training part is noisy."""
    first, *rest = np.split(rng.permutation(len(i)), [int(0.6 * len(i)), int(0.8 * len(i))])
    return [(i[first], j[first], noisy[first]), *((i[part], j[part], clean[part]) for part in rest)]


def neighbour_graph(points, count):
    nearest = kneighbors_graph(points, count)
    return nearest.maximum(nearest.T)


@benchmark
@needs_data
def kernel_learning(arguments):
    points, labels = load_svmlight_file(str(arguments.data / "a1a.txt"))
    laplacian, rng = (
        graphs.laplacian(neighbour_graph(points.toarray(), 5)),
        np.random.default_rng(0),
    )
    i, j = problems.distinct_entries(rng, len(labels), len(labels), 6 * len(labels))
    links = (labels[i] == labels[j]).astype(float)
    for share in (0.05, 0.1):
        parts = split(rng, i, j, links, np.where(rng.random(len(i)) < share, 1 - links, links))

        def solve(loss, parts=parts):
            def build(weight):
                problem = problems.psd_completion(len(labels), parts[0], weight, loss)
                smoothness = cp.trace(laplacian @ problem.variables()[0])
                return problem + cp.Problem(cp.Minimize(0.1 * weight * smoothness))

            return tuned(build, (0.1, 0.3, 1.0, 3.0), parts, tol=1e-3)

        yield compared(f"Kernel learning, a1a, {share:.0%} flipped", solve)


@benchmark
@needs_data
def coloured_unfolding(arguments):
    with np.load(arguments.data / "usps_test.npz") as digits:
        points, colours = digits["X"] / 8, np.eye(10)[digits["y"]]
    rng, colours = np.random.default_rng(0), colours - colours.mean(axis=0)
    i, j, _ = graphs.edges(neighbour_graph(points, 20))
    clean = np.sum((points[i] - points[j]) ** 2, axis=1)
    for share in (0.05, 0.1):
        parts = split(rng, i, j, clean, clean + 10 * clean.mean() * (rng.random(len(i)) < share))

        def solve(loss, parts=parts):
            def build(weight):
                Z, (heads, tails, measured) = cp.Variable((len(points),) * 2, PSD=True), parts[0]
                fit = cp.sum(loss(graphs.squared_distances(Z, heads, tails) - measured))
                reward = cp.trace(colours.T @ Z @ colours) / np.linalg.norm(colours, 2) ** 2
                return cp.Problem(cp.Minimize(fit + weight * (cp.trace(Z) - reward / 2)))

            return tuned(build, (1.0, 3.0, 10.0), parts, graphs.squared_distances, rank=5, tol=1e-3)

        yield compared(f"Coloured unfolding, USPS, {share:.0%} outliers", solve)


@benchmark
@needs_data
def sparse_pca(arguments):
    with np.load(arguments.data / "colon.npz") as colon:
        genes = np.log(colon["X"])
    for count in (50, 100, 200):
        correlation = np.corrcoef(genes[:, np.argsort(-genes.var(axis=0))[:count]].T)
        Z, found = cp.Variable((count, count), PSD=True), []
        for name, penalty in (
            ("l1", cp.norm1(Z)),
            ("leaky MCP", cp.sum(gaugeopt.leaky_mcp(50 * Z)) / 250),
        ):
            objective = cp.Maximize(cp.trace(correlation @ Z) - 0.4 * penalty)
            result = gaugeopt.solve(
                cp.Problem(objective, [cp.trace(Z) == 1]), algorithm="structured"
            )
            zeros = np.mean(np.abs(Z.value) < 1e-4)
            variance, seconds = np.vdot(correlation, Z.value), result.solve_time
            found.append(f"{name} {variance:.1f} with {zeros:.0%} zeros ({seconds:.1f} s)")
        yield Figure(f"Sparse PCA, colon, {count} genes: variance", "; ".join(found))
