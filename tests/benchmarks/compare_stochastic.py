"""The discrete stochastic model test suite, in a folder that you supply, by the suite's own test.

    python tests/benchmarks/compare_stochastic.py FOLDER [SOLVER]

At each time, the mean of 10,000 runs must be within 3 standard errors, and the variance within 5
(Evans, Gillespie and Wilkinson, Bioinformatics 24, 2008). By chance a few times fall outside, and
those of one case go together, so a case with any is run again from another seed.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import epiframe as ef

RUNS = 10_000


def outside(case, seed):
    """How many means, and how many variances, are outside their limits."""
    model = ef.read_model(next(case.glob("*.xml")))
    means, deviations = (
        pd.read_csv(next(case.glob(f"*-{x}.csv")), index_col=0) for x in ("mean", "sd")
    )
    found = ef.simulate(model, means.index, runs=RUNS, seed=seed, solver=(*sys.argv[2:], None)[0])
    counts = np.zeros(2, int)
    for name in means:
        mean, deviation = means[name].values, deviations[name].values
        values = found[name].values if name in found else np.full((1, 1), model.params[name])
        if name in model.states and (volume := model.states[name].volume) is not None:
            values = values * model.params.get(str(volume), volume)
        assert np.allclose((values - mean)[:, deviation == 0], 0), case
        z = (values - mean)[:, deviation > 0] / deviation[deviation > 0]
        counts[0] += np.sum(np.abs(z.mean(axis=0)) * RUNS**0.5 > 3)
        counts[1] += np.sum(np.abs((z**2).mean(axis=0) - 1) * (RUNS / 2) ** 0.5 > 5)
    return counts


cases = sorted(path.parent for path in Path(sys.argv[1]).rglob("*-settings.txt"))
passed = 0
for case in cases:
    if (first := outside(case, 0)).any():
        print(f"{case.name}: {first} means and variances outside; anew, {outside(case, 1)}")
    passed += not first.any()
print(f"{passed} of {len(cases)} cases have none outside.")
