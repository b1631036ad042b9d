"""4,096 SIR epidemics with lockdowns, to day 300 with daily output, beside a loop of `solve_ivp`.

A lockdown begins as I rises through 0.05, and ends as it falls through 0.01. The runs differ in the
transmission rate under lockdown. SciPy gets hand-written rates, watches only the next event,
and starts again after each. It has the fastest of its methods, at the loosest tolerance whose
error is no more than epiframe's. epiframe's time is that of a second call, with its checks, its
table of the events' times and its Dataset.
"""

import time

import numpy as np
from scipy.integrate import solve_ivp

import epiframe as ef

TIMES = np.arange(301.0)
LOWS = np.linspace(0.05, 0.18, 4096)
FEW = LOWS[::64]
RTOL = 1e-8
MODEL = ef.Model(
    "lockdowns",
    ["S", "I"],
    {"beta": 0.5, "low": 0.15},
    flows=[
        ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
        ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
    ],
    events=[
        ef.Event({"beta": lambda t, y, p: p.low}, when=lambda t, y, p: y.I > 0.05, name="lockdown"),
        ef.Event({"beta": 0.5}, when=lambda t, y, p: y.I < 0.01, name="release"),
    ],
    initial={"S": 0.999, "I": 0.001},
)


def rates(t, y, beta, level):
    S, I = y.tolist()
    return [-beta * S * I, (beta * S - 0.2) * I]


def threshold(t, y, beta, level):
    return y[1] - level


threshold.terminal = True


def with_scipy(low, method, rtol):
    t, y, locked, parts = 0.0, [0.999, 0.001], False, []
    while t < TIMES[-1]:
        threshold.direction = -1 if locked else 1
        left = TIMES[sum(map(len, parts)) :]
        arguments = (low, 0.01) if locked else (0.5, 0.05)
        run = solve_ivp(
            rates,
            (t, TIMES[-1]),
            y,
            method,
            left,
            events=threshold,
            args=arguments,
            rtol=rtol,
            atol=rtol / 1e3,
        )
        parts.append(run.y[1] if len(run.t) else [])
        if run.status != 1:
            break
        t, y, locked = run.t_events[0][0], run.y_events[0][0], not locked
    return np.concatenate(parts)


def timed(run):
    began = time.perf_counter()
    found = run()
    return time.perf_counter() - began, found


def main():
    def batch():
        return ef.simulate(MODEL, TIMES, over={"low": LOWS}, rtol=RTOL, atol=RTOL / 1e3).I.values

    def loop(lows, method, rtol):
        return timed(lambda: np.array([with_scipy(low, method, rtol) for low in lows]))

    first, paths = timed(batch)
    own = min(timed(batch)[0] for _ in range(5))
    exact = loop(FEW, "DOP853", 1e-13)[1]
    error = np.abs(paths[::64] - exact).max()
    settings = []
    for method in ("LSODA", "RK45", "DOP853"):
        for rtol in 10.0 ** -np.arange(6, 12.5, 0.5):
            seconds, found = loop(FEW, method, rtol)
            if (missed := np.abs(found - exact).max()) <= error:
                settings.append((seconds, method, rtol, missed))
                break
    _, method, rtol, missed = min(settings)
    peer = loop(LOWS, method, rtol)[0]
    print("| 4,096 runs with lockdowns | epiframe | peer | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    met = "yes" if peer / own >= 50 else "no"
    print(f"| compiled | {own:.3g} s | {peer:.3g} s | {peer / own:.3g} | 50 | {met} |")
    print(f"| first call, compile included | {first:.3g} s | | {peer / first:.3g} | | |")
    print(
        f"\nThe peer is {method} at rtol {rtol:.0e}. "
        f"Its largest error in I is {missed:.0e}, and epiframe's {error:.0e}."
    )


if __name__ == "__main__":
    main()
