"""Models written with loops, against their vectorised twins, in processor time."""

import gc
import time
import warnings

import gaugeopt
from benchmarks.harness import Figure, benchmark
from benchmarks.loops import LOOPS, tensor_completion
from gaugeopt.dispatch.planning import plan, recognise
from gaugeopt.dispatch.running import run
from gaugeopt.options import Options

TERMS = 400
REPEATS = 5


def processor_time(action, *args, **options):
    gc.collect()
    start = time.process_time()
    outcome = action(*args, **options)
    return time.process_time() - start, outcome


def built(model, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # CVXPY's advice to vectorise.
        return model(*args)


def explaining(model, count):
    runs = (
        processor_time(gaugeopt.explain, built(model, count), algorithm="structured")[0]
        for _ in range(REPEATS)
    )
    return min(runs)


def solving(model, loop):
    """Return the time from the normal form to an audited answer."""
    problem, options = built(model, TERMS, loop), Options("structured")
    route = plan(problem, options)
    runs = [
        processor_time(run, problem, route, options, None, time.perf_counter())
        for _ in range(REPEATS)
    ]
    seconds, outcome = min(runs, key=lambda pair: pair[0])
    if outcome.result.status != "optimal":
        raise RuntimeError(f"The solve was not optimal:\n{outcome.result}")
    return seconds


@benchmark
def loop_solves(arguments):
    for model in LOOPS:
        own, twin = solving(model, True), solving(model, False)
        text = f"{own / twin:.1f}x ({own * 1e3:.0f} ms; vectorised {twin * 1e3:.0f} ms)"
        yield Figure(f"{model.__name__}, recognition apart", text, "3x", own <= 3 * twin)


@benchmark
def loop_recognition(arguments):
    for model in LOOPS:
        few, many = explaining(model, TERMS // 4), explaining(model, 10 * TERMS // 4)
        text = f"{many / few:.1f}x ({many:.2f} s; {few:.3f} s)"
        yield Figure(f"{model.__name__}, ten times the terms", text, "12x", many <= 12 * few)


@benchmark
def unfoldings(arguments):
    for latent in (False, True):
        for order in "CF":
            seconds, _ = processor_time(recognise, tensor_completion((100,) * 3, latent, order))
            form = "latent" if latent else "overlapped"
            yield Figure(f"recognising a {form} 100^3 tensor, order {order}", f"{seconds:.2f} s")
