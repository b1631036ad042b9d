"""SEIRS on a ring of 25, 250 and 2,500 patches: first calls, with no kernels on disk.

Each call has a new process, and is timed from the defined model on, with what it imports and
compiles. The baselines are the release; one run of `solve_ivp` for a year, at epiframe's default
rtol of 1e-9 and by its faster explicit method; and the ring of a tenth the size. The stiff ring has
a latency of a second.
"""

import json
import resource
import sys
import time

import numpy as np
from _processes import run, table

TIMES = np.arange(366.0)
JOB = "import sys, bench_large; bench_large.work(int(sys.argv[1]), sys.argv[2])"


def ring(count):
    import jax.numpy as jnp

    import epiframe as ef

    def infection(t, y, p):
        return p.q * p.beta * y.S * (0.8 * y.I + 0.1 * jnp.roll(y.I, 1) + 0.1 * jnp.roll(y.I, -1))

    beta = np.random.default_rng(0).uniform(0.3, 0.6, count)
    first = 1e-3 * (np.arange(count) == 0)
    return ef.Model(
        "ring",
        dict.fromkeys("SEIR", ef.State(dims="patch")),
        {"q": 1, "sigma": 1 / 3, "beta": ef.Param(beta, dims="patch")},
        flows=[
            ef.Flow("S", "E", infection),
            ef.Flow("E", "I", lambda t, y, p: p.sigma * y.E),
            ef.Flow("I", "R", lambda t, y, p: y.I / 5),
            ef.Flow("R", "S", lambda t, y, p: y.R / 300),
        ],
        infected=["E", "I"],
        coords={"patch": np.arange(count)},
        initial={"S": 1 - first, "I": first},
    )


def with_scipy(count):
    from scipy.integrate import solve_ivp

    model = ring(count)
    beta = model.params["beta"]

    def rates(t, y):
        S, E, I, R = y.reshape(4, -1)
        new = beta * S * (0.8 * I + 0.1 * np.roll(I, 1) + 0.1 * np.roll(I, -1))
        return np.concatenate([R / 300 - new, new - E / 3, E / 3 - I / 5, I / 5 - R / 300])

    def timed(method):
        began = time.perf_counter()
        solve_ivp(rates, (0, 365), model.start(), method, TIMES, rtol=1e-9, atol=1e-12)
        return time.perf_counter() - began

    return min(map(timed, ["RK45", "DOP853"] * 3))


def work(count, name):
    import xarray  # noqa: F401

    import epiframe as ef

    model = ring(count)
    began = time.perf_counter()
    if name == "continuation":
        ef.analyse(name, model, param="q", bounds=(0.2, 1))
    elif name.endswith("simulate"):
        ef.simulate(model.with_params(sigma=86_400) if "stiff" in name else model, TIMES)
    else:
        ef.analyse(name, model)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([seconds, peak / 1e9 * (1 if sys.platform == "darwin" else 1024)]))


def main():
    def timed(count, name, released=False):
        return run(JOB, count, name, released=released)[1]

    for released in (False, True):
        timed(1, "r0", released)
    rows = [
        (f"`{name}`, 25 patches; the release", timed(25, name)[0], timed(25, name, True)[0], most)
        for name, most in (("r0", 1 / 4), ("continuation", 1 / 10))
    ]
    year = with_scipy(250)
    names = "r0", "equilibria", "continuation", "simulate", "stiff simulate"
    middle = {name: timed(250, name) for name in names}
    rows += [
        (f"`{name}`, 250 patches; `solve_ivp`", middle[name][0], year, 100) for name in names[:3]
    ]
    large = {name: timed(2500, name) for name in names if name != "continuation"}
    rows += [(f"{name}, 2,500 patches; 250", large[name][0], middle[name][0], 15) for name in large]
    table(rows, "work; baseline", "epiframe", "baseline")
    peaks = (max(figures[1] for figures in size.values()) for size in (middle, large))
    print("\nPeak memory: {:.2f} GB at 250 patches, and {:.2f} GB at 2,500.".format(*peaks))


if __name__ == "__main__":
    main()
