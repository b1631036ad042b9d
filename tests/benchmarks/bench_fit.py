"""The boarding-school fit, against SciPy's `least_squares` round `solve_ivp`.

Both search from the same eight starts within the same bounds, and must agree on the optimum to
five digits. SciPy runs at the fastest of several methods and tolerances that gets there; epiframe
runs at its defaults, builds its Dataset, and is timed once compiled.
"""

import itertools
import time

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import epiframe as ef
from epiframe_inference import fit

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
DAYS = np.arange(1.0, 15)
BOUNDS = {"beta": (0.1, 5.0), "gamma": (0.05, 2.0)}
STARTS = np.array(list(itertools.product([0.8, 1.5, 2.5, 4.0], [0.2, 0.7])))
OPTIMUM, AGREEMENT = np.array([1.669226, 0.443450]), 1e-5
TARGET, REPEATS = 5, 7

DATA = xr.Dataset({"in_bed": ("time", IN_BED)}, {"time": DAYS})
MODEL = ef.model("sir", N=763).with_initial(S=762, I=1)


def with_epiframe(**options):
    starts = dict(zip(BOUNDS, STARTS.T, strict=True))
    found = fit(MODEL, DATA, {"in_bed": "I"}, BOUNDS, start=0, starts=starts, **options)
    return found["estimate"].values


def with_scipy(method, rtol):
    def rates(t, y, beta, gamma):
        infection = beta * y[0] * y[1] / 763
        return [-infection, infection - gamma * y[1]]

    def residuals(x):
        path = solve_ivp(rates, (0, 14), [762, 1], method, DAYS, args=x, rtol=rtol, atol=rtol)
        return path.y[1] - IN_BED

    bounds = np.transpose(list(BOUNDS.values()))
    searches = [least_squares(residuals, start, bounds=bounds) for start in STARTS]
    return min(searches, key=lambda search: search.cost).x


def agrees(estimate):
    return np.allclose(estimate, OPTIMUM, rtol=AGREEMENT, atol=0)


def seconds(run, repeats=REPEATS):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        estimate = run()
        times.append(time.perf_counter() - began)
        if not agrees(estimate):
            raise SystemExit(f"The fit ended at {estimate}, not at {OPTIMUM}.")
    return min(times)


def best_scipy():
    timed = {}
    for method in ("RK45", "DOP853", "LSODA"):
        rtol = next(r for r in 10.0 ** -np.arange(3, 12) if agrees(with_scipy(method, r)))
        timed[f"{method}, rtol {rtol:.0e}"] = seconds(lambda m=method, r=rtol: with_scipy(m, r))
    return min(timed.items(), key=lambda entry: entry[1])


def main():
    first = seconds(with_epiframe, repeats=1)
    settings, peer = best_scipy()
    print("| boarding-school fit | epiframe | SciPy | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    cases = {"estimates": {"level": None}, "with intervals and bands, which SciPy omits": {}}
    for name, options in cases.items():
        own = seconds(lambda options=options: with_epiframe(**options))
        met = "yes" if peer / own >= TARGET else "no"
        figures = f"{1e3 * own:.0f} ms | {1e3 * peer:.0f} ms | {peer / own:.1f}"
        print(f"| {name} | {figures} | {TARGET} | {met} |")
    print(f"\nSciPy: {settings}. The first call, which compiles, took {first:.1f} s.")


if __name__ == "__main__":
    main()
