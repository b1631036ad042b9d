"""The tuberculosis diagram in gamma0, beside pycont-lite and the released epiframe.

pycont-lite is handed the endemic state and hand-written NumPy rates, and gets the fastest of
several step sizes and scalings that places the fold to 2e-4. epiframe finds its own starts, and
also reports R0 and eigenvalues. Its first call includes every compile; imports are left out of
both. Times are wall-clock.
"""

import statistics
import time
import warnings

import numpy as np
import pycont
from _processes import run
from scipy.optimize import fsolve

import epiframe as ef
from epiframe_bifurcation import continuation

BOUNDS, FOLD, PEER_ACCURACY = (0.01, 0.5), 0.3244513448, 2e-4
ENDEMIC = np.array([37.7633603513, 0.6097856879, 28.0999741998, 1.8462499743, 5.9757558691])
# The unit of the states, and the longest step in that unit.
PEER_SETTINGS = [(1, 0.5), (1, 1.0), (1, 2.0), (100, 0.005), (100, 0.01), (100, 0.02)]
OTHER_PARAMETERS = [{"pr": 0.55}, {"pr": 0.65}, {"alpha": 6.2}, {"pr": 0.7, "alpha": 5.8}]


def rates(state, gamma0, pr=0.6, alpha=6.0):
    x, y, z, w, u = state
    first, again = alpha * x * y / 100, pr * alpha * y * z / 100
    return np.array(
        [
            2.22 - first - 0.0222 * x,
            0.055 * (first + again) + 5.5e-5 * z + 0.015 * w + 0.03 * u - (gamma0 + 0.3222) * y,
            0.9 * first - again - 0.0223 * z,
            0.045 * first + 0.945 * again + 4.5e-5 * z + 0.03 * u - 0.4472 * w,
            gamma0 * y + 0.2 * w - 0.0822 * u,
        ]
    )


def peer(unit, step, **params):
    """Seconds, and the fold that it found or NaN."""
    start = fsolve(lambda state: rates(state, 0.2, **params), ENDEMIC, xtol=1e-12) / unit
    options = {"param_min": BOUNDS[0], "param_max": BOUNDS[1]}
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            events = pycont.arclengthContinuation(
                lambda state, gamma0: rates(state * unit, gamma0, **params) / unit,
                *(start, 0.2, 1e-6, step, step / 10, 3000, options),
                verbosity="off",
            ).events
    except Exception:  # Its solvers raise several kinds when a step size does not suit.
        events = []
    return time.perf_counter() - began, next((e.p for e in events if e.kind == "LP"), np.nan)


def ours(model):
    began = time.perf_counter()
    ds = continuation(model, "gamma0", BOUNDS)
    return time.perf_counter() - began, ds.gamma0[ds.bifurcation == "fold"].item()


LATER = """
import statistics, time, epiframe as ef
model, times = ef.model("tuberculosis"), []
for params in %r * 6:
    began = time.perf_counter()
    ef.analyse("continuation", model.with_params(**params), param="gamma0", bounds=%r)
    times.append(time.perf_counter() - began)
print(statistics.median(times))
"""


def beside_release():
    script = LATER % (OTHER_PARAMETERS, BOUNDS)
    return np.min([[run(script, released=old)[1] for old in (False, True)] for _ in range(3)], 0)


def main():
    began = time.perf_counter()
    model = ef.model("tuberculosis")
    building = time.perf_counter() - began
    first, fold = ours(model)

    trials = {setting: peer(*setting) for setting in PEER_SETTINGS}
    accurate = [key for key, (_, found) in trials.items() if abs(found - FOLD) < PEER_ACCURACY]
    best = min(accurate, key=trials.get)
    peer_first, peer_fold = trials[best]

    later = [ours(model.with_params(**params))[0] for params in OTHER_PARAMETERS * 3]
    runs = [peer(*best, **params) for params in OTHER_PARAMETERS]
    peer_later = statistics.median(seconds for seconds, found in runs if np.isfinite(found))

    print("| tuberculosis diagram | epiframe | peer | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    for name, own, other, target in [
        ("first call, compile included", first, peer_first, 1),
        ("later calls, other parameters", statistics.median(later), peer_later, 20),
        ("later calls, beside the release", *beside_release(), 4),
    ]:
        met = "yes" if other / own >= target else "no"
        print(f"| {name} | {own:.3f} s | {other:.3f} s | {other / own:.1f} | {target} | {met} |")
    error = abs(fold - FOLD)
    met = "yes" if error < 1e-8 else "no"
    print(f"| error in the fold | {error:.0e} | {abs(peer_fold - FOLD):.0e} | | 1e-8 | {met} |")
    print(f"\npycont-lite: states in units of {best[0]}, steps up to {best[1]}.")
    print(f"Loading the plugins and building the model took {building:.2f} s more.")


if __name__ == "__main__":
    main()
