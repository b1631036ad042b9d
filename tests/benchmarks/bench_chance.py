"""Runs with chance of SIR, with R0 = 2.5 and 301 daily outputs, once compiled.

`gillespie`, on all cores, runs 100,000 people with 100 first cases beside a loop of rebop, with the
faster of its dense and sparse forms. `tau_leap` runs ten million with 1,000 first cases beside
`gillespie`. Its final size is compared with the limit for large populations (Andersson and Britton,
Stochastic Epidemic Models and Their Statistical Analysis, 2000).
"""

import time

import numpy as np
import rebop
from scipy.optimize import brentq

import epiframe as ef

DAYS = np.arange(301.0)


def seconds_each(function, runs):
    times = []
    for _ in range(3):
        began = time.perf_counter()
        found = function(runs)
        times.append((time.perf_counter() - began) / runs)
    return min(times), np.asarray(found)


def own(size, first, solver):
    model = ef.model("sir", N=size, beta=0.5, gamma=0.2).with_initial(S=size - first, I=first)
    return lambda runs: ef.simulate(model, DAYS, runs=runs, solver=solver).R[:, -1]


def peer(sparse):
    network = rebop.Gillespie()
    network.add_reaction(0.5 / 1e5, ["S", "I"], ["I", "I"])
    network.add_reaction(0.2, ["I"], ["R"])
    start = {"S": 99_900, "I": 100}
    return lambda runs: [
        network.run(start, 300, 300, rng=k, sparse=sparse).R[-1] for k in range(runs)
    ]


exact, sizes = seconds_each(own(1e5, 100, "gillespie"), 400)
other, theirs = min((seconds_each(peer(x), 100) for x in (False, True)), key=lambda x: x[0])
assert abs(sizes.mean() - theirs.mean()) < 4 * sizes.std() * (1 / 400 + 1 / 100) ** 0.5
print(f"gillespie {1e3 * exact:.2f} ms a run, rebop {1e3 * other:.2f}:", end=" ")
print(f"{other / exact:.1f} (target 1.5)")

exact, _ = seconds_each(own(1e7, 1000, "gillespie"), 10)
leaps, sizes = seconds_each(own(1e7, 1000, "tau_leap"), 10_000)
left = brentq(lambda s: s - 0.9999 * np.exp(-2.5 * (1 - s)), 0, 0.5)
spread = np.sqrt(1e7 * left * (1 - left) * (1 + 2.5**2 * left)) / (1 - 2.5 * left)
print(f"tau_leap {1e3 * leaps:.3f} ms a run, gillespie {1e3 * exact:.0f}:", end=" ")
print(f"{exact / leaps:.0f} (target 100)")
print(f"Its mean errs by {sizes.mean() / 1e7 / (1 - left) - 1:.4%} (at most 0.1%),", end=" ")
print(f"and its spread by {sizes.std() / spread - 1:.1%} (5%).")
