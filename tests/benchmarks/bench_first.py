"""First calls, each in a new process: with no kernels on disk, and on a rerun with them.

The sides take turns, and each figure is the best of three. The script is timed whole. The four
analyses are timed from the defined model on, with whatever they import.

`python tests/benchmarks/bench_first.py FILE` adds a stiff SBML model beside libroadrunner: give it
BioModel 463, which is run to t = 12. Both libraries are imported before the clock starts. The peer
gets the loosest tolerance, in half decades, at which its error is no larger than epiframe's.
"""

import sys
from pathlib import Path

from _processes import new_cache, run, table

REPEATS = 3
BARE = "import jax, xarray; jax.jit(lambda x: 2 * x)(1.0)"
SEIRS = """
import json, time, numpy as np, epiframe as ef
model = ef.Model(
    "seirs",
    ["S", "E", "I", "R"],
    {"beta": 0.5, "sigma": 1 / 3, "gamma": 0.2, "omega": 0.01},
    flows=[
        ef.Flow("S", "E", lambda t, y, p: p.beta * y.S * y.I),
        ef.Flow("E", "I", lambda t, y, p: p.sigma * y.E),
        ef.Flow("I", "R", lambda t, y, p: p.gamma * y.I),
        ef.Flow("R", "S", lambda t, y, p: p.omega * y.R),
    ],
    infected=["E", "I"],
    initial={"S": 0.999, "I": 0.001},
)
"""
SCRIPT = SEIRS + "ef.simulate(model, np.arange(366.0))"
ANALYSES = (
    SEIRS
    + """
import xarray
began = time.perf_counter()
ef.simulate(model, np.arange(366.0))
ef.analyse("r0", model)
ef.analyse("equilibria", model)
ef.analyse("continuation", model, param="beta", bounds=(0.1, 1))
print(time.perf_counter() - began)
"""
)
STIFF = """
import gzip, json, sys, time, numpy as np, libsbml, roadrunner
from epiframe import read_model, simulate
path, times = sys.argv[1], np.linspace(0, 12, 101)
text = (gzip.open if path.endswith(".gz") else open)(path, "rt").read()

def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began

def with_peer(rtol, atol=1e-12):
    peer.resetAll()
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = rtol, atol
    peer.integrator.maximum_num_steps = 10**6
    return peer.simulate(times=times)

model, reading = timed(lambda: read_model(path))
ds, first = timed(lambda: simulate(model, times))
first += reading
later = min(timed(lambda: simulate(model, times))[1] for _ in range(10))
peer, loading = timed(lambda: roadrunner.RoadRunner(text))
exact = with_peer(1e-13, 1e-18)
own = np.c_[times, np.transpose([ds[n.strip("[]")] for n in exact.colnames[1:]])]
exact = np.array(exact)
error = lambda found: (abs(np.array(found) - exact).max(0) / abs(exact).max(0).clip(1e-300)).max()
rtol = next((r for r in 10 ** -np.arange(6, 13, 0.5) if error(with_peer(r)) <= error(own)), 1e-13)
theirs, loose = (min(timed(lambda: with_peer(r))[1] for _ in range(10)) for r in (rtol, 1e-6))
errors = error(own), error(with_peer(1e-6))
print(json.dumps([first, later, loading + theirs, theirs, loose, *errors]))
"""


def best(*jobs):
    """For each job, its least figures; the first round only warms Python's bytecode and caches."""
    rounds = [[job() for job in jobs] for _ in range(REPEATS + 1)][1:]
    return [min(figures) for figures in zip(*rounds, strict=True)]


def main(sbml=None):
    kept = new_cache()
    bare, new, rerun = best(
        lambda: run(BARE)[0], lambda: run(SCRIPT)[0], lambda: run(SCRIPT, cache=kept)[0]
    )
    rows = [
        ("a script that simulates SEIRS; one that imports JAX and xarray", new, bare, 1.25),
        ("the same, on a rerun", rerun, bare, 1.1),
    ]
    old, new, rerun = best(
        lambda: run(ANALYSES, released=True)[1],
        lambda: run(ANALYSES)[1],
        lambda: run(ANALYSES, cache=kept)[1],
    )
    rows += [
        ("first `simulate`, `r0`, `equilibria`, `continuation`; the release", new, old, 1 / 3),
        ("the same, on a rerun", rerun, old, 1 / 6),
    ]
    if sbml:
        runs = [run(STIFF, Path(sbml).resolve())[1] for _ in range(REPEATS)]
        first, later, loaded, theirs, loose, *errors = map(min, zip(*runs, strict=True))
        rows += [
            ("the SBML model, first result; libroadrunner", first, loaded, 20),
            (f"a later call, at an error of {errors[0]:.0e}", later, theirs, 3),
            (f"the same, the peer at its default error of {errors[1]:.0e}", later, loose, None),
        ]
    table(rows, "work; baseline", "epiframe", "baseline")


if __name__ == "__main__":
    main(*sys.argv[1:])
