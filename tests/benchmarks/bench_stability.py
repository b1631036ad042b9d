"""All equilibria of 10,000 tuberculosis parameter sets, beside a loop of `fsolve` and `eigvals`.

The sets are Sobol points round the defaults, where one, two or three equilibria occur. The loop
has hand-written rates, with or without their Jacobian, whichever is faster, and 16 starts spread
over the levels of infection. epiframe runs at its defaults, builds its Dataset, and is timed
both with and without its compile.
"""

import time
import warnings

import numpy as np
from scipy.optimize import fsolve

import epiframe as ef

SETS, TARGET = 10_000, 10
RANGES = {"alpha": (4, 9), "gamma0": (0.05, 0.5), "pr": (0.3, 0.9), "p": (0.05, 0.2)}
LEVELS = np.append(0, np.geomspace(1e-3, 0.95, 15))[:, None]
STARTS = 100 * np.hstack([1 - LEVELS, LEVELS * [0.01, 0.6, 0.03, 0.1]])
MU, Q1, Q2, Q3, BETA, DELTA, DELTA0, EPS = 0.0222, 0.55, 0.55, 0.055, 1e-4, 0.015, 0.2, 0.03
OUT_Y, OUT_W, OUT_U = MU + 0.3, DELTA + DELTA0 + MU + 0.21, 2 * EPS + MU


def rates(state, alpha, gamma0, pr, p):
    x, y, z, w, u = state.tolist()
    F, G = alpha * x * y / 100, pr * alpha * y * z / 100
    return [
        2.22 - F - MU * x,
        p * Q1 * F + Q3 * G + Q2 * BETA * z + DELTA * w + EPS * u - (gamma0 + OUT_Y) * y,
        (1 - p) * F - G - (BETA + MU) * z,
        p * (1 - Q1) * F + (1 - Q3) * G + (1 - Q2) * BETA * z + EPS * u - OUT_W * w,
        gamma0 * y + DELTA0 * w - OUT_U * u,
    ]


def jacobian(state, alpha, gamma0, pr, p):
    x, y, z, _, _ = state.tolist()
    Fx, Fy, Gy, Gz = alpha * y / 100, alpha * x / 100, pr * alpha * z / 100, pr * alpha * y / 100
    a, b = p * Q1, p * (1 - Q1)
    return [
        [-Fx - MU, -Fy, 0, 0, 0],
        [a * Fx, a * Fy + Q3 * Gy - gamma0 - OUT_Y, Q3 * Gz + Q2 * BETA, DELTA, EPS],
        [(1 - p) * Fx, (1 - p) * Fy - Gy, -Gz - BETA - MU, 0, 0],
        [b * Fx, b * Fy + (1 - Q3) * Gy, (1 - Q3) * Gz + (1 - Q2) * BETA, -OUT_W, EPS],
        [0, gamma0, 0, DELTA0, -OUT_U],
    ]


def loop(sets, fprime):
    """For each set, its distinct feasible roots and whether each is stable."""
    found = []
    for params in map(tuple, sets.tolist()):
        roots = {}
        for start in STARTS:
            root, info, flag, _ = fsolve(rates, start, params, fprime, full_output=True)
            if flag == 1 and root.min() > -1e-9 and np.abs(info["fvec"]).max() < 1e-8:
                roots.setdefault(round(root[0], 4), root)
        stable = [np.linalg.eigvals(jacobian(r, *params)).real.max() < 0 for r in roots.values()]
        found.append(list(zip(roots.values(), stable, strict=True)))
    return found


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def main():
    model, sample = ef.model("tuberculosis"), ef.sample(RANGES, SETS)
    sets = np.column_stack([sample[name] for name in RANGES])
    _, first = timed(ef.analyse, "equilibria", model, over=sample)
    runs = [timed(ef.analyse, "equilibria", model, over=sample) for _ in range(3)]
    ds, own = runs[0][0], min(seconds for _, seconds in runs)
    with warnings.catch_warnings(action="ignore"):
        (theirs, exact), (_, plain) = (timed(loop, sets, fprime) for fprime in (jacobian, None))
    peer = min(exact, plain)

    states, stable = np.stack([ds[name] for name in model.states], axis=-1), ds.stable.values
    missed, matched = 0, np.zeros(stable.shape, bool)
    for k, roots in enumerate(theirs):
        for root, verdict in roots:
            same = np.isclose(states[k], root, rtol=1e-4, atol=1e-5).all(axis=1)
            missed += not (same & (stable[k] == verdict)).any()
            matched[k] |= same
    print("| 10,000 tuberculosis sets | epiframe | `fsolve` loop | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    met = "yes" if peer / own >= TARGET else "no"
    print(f"| compiled | {own:.2f} s | {peer:.1f} s | {peer / own:.1f} | {TARGET} | {met} |")
    print(
        f"| first call, compile included | {first:.2f} s | {peer:.1f} s | {peer / first:.1f} | | |"
    )
    total, met = int(ds.found.sum()), "no" if missed else "yes"
    print(f"| equilibria missed, of {total:,} | {missed} | {total - matched.sum()} | | 0 | {met} |")
    print(f"\nThe loop takes {exact:.1f} s with its Jacobian, and {plain:.1f} s without.")


if __name__ == "__main__":
    main()
