"""How often the 90% intervals of `fit`, `posterior` and `forecast` hold the truth.

Each trial draws new data from an SIR epidemic that SciPy solves: 35 days of counts, and the seventh
day after them for the forecast. The counts are given daily, or as running totals from an arbitrary
first value. A share from 200 trials has a standard error of 2 points.
"""

import sys
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe_inference import fit, forecast, posterior

TRIALS = int(sys.argv[1]) if sys.argv[1:] else 200
TRUTH = {"beta": 0.4, "gamma": 0.2, "reproduction_number": 2.0}
DAYS, KNOWN = np.arange(43.0), 35
MODEL = ef.Model(
    "sir",
    ["S", "I"],
    {"beta": 0.5, "gamma": 0.3},
    flows=[ef.Flow("S", "I", "beta*S*I/1e4", name="cases"), ef.Flow("I", None, "gamma*I")],
    infected=["I"],
    initial={"S": 9990, "I": 10},
)
path = solve_ivp(
    lambda t, y: [-0.4 * y[0] * y[1] / 1e4, (0.4 * y[0] / 1e4 - 0.2) * y[1]],
    (0, DAYS[-1]),
    [9990, 10],
    t_eval=DAYS,
    rtol=1e-10,
    atol=1e-10,
)
MEANS = -np.diff(path.y[0])
NOISES = {
    "poisson": lambda generator: generator.poisson(MEANS),
    "negative_binomial": lambda generator: generator.negative_binomial(20, 20 / (20 + MEANS)),
}


def trial(seed, noise, totals):
    counts = NOISES[noise](np.random.default_rng(seed))
    counts = 500 + counts.cumsum() if totals else counts
    data = {"time": DAYS[1 : KNOWN + 1], "n": counts[:KNOWN]}
    given = MODEL, data, {"n": "cases"}, {"beta": (0.1, 2), "gamma": (0.02, 1)}, noise, 0
    options = {"level": 0.9, "cumulative": totals, "seed": seed}
    best, drawn = fit(*given, **options), posterior(*given, **options, warmup=200)
    ends = [
        *zip(best.lower.values, best.upper.values, strict=True),
        (best.reproduction_number_lower, best.reproduction_number_upper),
        *((drawn.lower.loc[name], drawn.upper.loc[name]) for name in TRUTH),
        *(forecast(MODEL, x, ahead=7, quantiles=[0.05, 0.95]).n[-1] for x in (best, drawn)),
    ]
    truths = [*TRUTH.values(), *TRUTH.values(), counts[-1], counts[-1]]
    held = [bool(low <= x <= high) for (low, high), x in zip(ends, truths, strict=True)]
    return [*held, best.attrs["warnings"] != "[]", drawn.attrs["warnings"] != "[]"]


warnings.simplefilter("ignore", ef.EpiframeWarning)
print("| data | fit: β, γ, R0 | posterior: β, γ, R0 | forecast from each | each warned |")
print("|---|---|---|---|---|")
for noise in NOISES:
    for totals in (False, True):
        shares = np.mean([trial(seed + 10**6 * totals, noise, totals) for seed in range(TRIALS)], 0)
        cells = [", ".join(f"{x:.0%}" for x in part) for part in np.split(shares, [3, 6, 8])]
        print(f"| {noise}, {'totals' if totals else 'daily'} | {' | '.join(cells)} |", flush=True)
