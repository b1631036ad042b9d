"""The method of steps beside JiTCDDE, on `sirs_waning` and Mackey–Glass.

Each runs to t = 1000 with 1,000 outputs. JiTCDDE runs at rtol 1e-8; epiframe runs at the loosest
tolerance, in quarter decades, at which its error is no larger. Errors are against epiframe's
implicit method at 1e-13, which JiTCDDE at 1e-12 must confirm. JiTCDDE compiles once, with the lag
as a control parameter, and is given its past, discontinuities and outputs in its fastest way.
On a rerun epiframe has its kernels on disk, and JiTCDDE compiles again, as it does by default.

Run it with `python tests/benchmarks/bench_delay.py`; it needs a C compiler.
"""

import contextlib
import tempfile
import time
import warnings

import numpy as np
from _processes import new_cache, run

TIMES = np.linspace(0, 1000, 1000)
PEER_RTOL, PEER_ATOL = 1e-8, 1e-12
LAG = {"sirs_waning": 60.0, "Mackey–Glass": 17.0}
BATCH = {"sirs_waning": np.linspace(10, 100, 1000), "Mackey–Glass": np.linspace(10, 20, 1000)}
COLD_STARTS, REPEATS = 4, 20


class Ours:
    def __init__(self, name):
        import epiframe as ef

        self.simulate = ef.simulate
        if name == "sirs_waning":
            self.model = ef.model(name)
        else:
            self.model = ef.Model(
                "mackey_glass",
                ["x"],
                {"tau": 17},
                delays={"past": ef.Delay("x", "tau")},
                rhs=lambda t, y, p: {"x": 0.2 * y.past / (1 + y.past**10) - 0.1 * y.x},
                initial={"x": 1.2},
            )

    def run(self, lag, rtol, **options):
        ds = self.simulate(self.model.with_params(tau=lag), TIMES, rtol=rtol, **options)
        return np.stack([ds[name].values for name in self.model.states], axis=-1)

    def batch(self, lags, rtol):
        return self.simulate(self.model, TIMES, over={"tau": lags}, rtol=rtol)


class Peer:
    def __init__(self, name):
        import symengine
        from jitcdde import jitcdde, t, y

        tau = symengine.Symbol("tau")
        if name == "sirs_waning":
            waning = 0.2 * symengine.exp(-0.001 * tau) * y(1, t - tau)
            infection = 0.5 * y(0) * y(1)
            rates = [0.001 - infection - 0.001 * y(0) + waning, infection - 0.201 * y(1)]
            self.past = [0.9, 0.01]
        else:
            rates, self.past = [0.2 * y(0, t - tau) / (1 + y(0, t - tau) ** 10) - 0.1 * y(0)], [1.2]
        longest = BATCH[name].max()
        self.dde = jitcdde(rates, control_pars=[tau], max_delay=longest, verbose=False)
        self.dde.compile_C(simplify=False, do_cse=False)

    def run(self, lag, rtol):
        dde = self.dde
        dde.purge_past()
        dde.constant_past(self.past)
        dde.set_parameters(lag)
        dde.set_integration_parameters(rtol=rtol, atol=PEER_ATOL * rtol / PEER_RTOL, min_step=1e-14)
        dde.adjust_diff(1e-9)  # the default blurs the kink at the start by more than the tolerance
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of outputs that fall within one step
            return np.array([self.past, *(dde.integrate(t) for t in TIMES[1:])])

    def batch(self, lags, rtol):
        return [self.run(lag, rtol) for lag in lags]


def seconds(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def first_result(side, name, rtol):
    """In a fresh process: from the imported library to the first result, compilation included."""
    if side == "Ours":
        from epiframe import Model, model, simulate  # noqa: F401
    else:
        import jitcdde  # noqa: F401
    print(seconds(lambda: globals()[side](name).run(LAG[name], float(rtol))))


def cold(side, name, rtol, cache=None):
    script = "import sys, bench_delay; bench_delay.first_result(*sys.argv[1:])"
    return min(run(script, side, name, rtol, cache=cache)[1] for _ in range(COLD_STARTS))


def equal_error(ours, peer, lags):
    """Our tolerance, and both errors: the largest over the outputs, in the worst of the lags."""
    exact = [ours.run(lag, 1e-13, solver="steps_stiff") for lag in lags]

    def error(side, rtol):
        return max(
            np.abs(side.run(lag, rtol) - x).max() for lag, x in zip(lags, exact, strict=True)
        )

    theirs = error(peer, PEER_RTOL)
    if error(peer, 1e-12) > theirs / 10:
        raise SystemExit("JiTCDDE does not converge to the reference solution.")
    for rtol in 10 ** -np.arange(5, 13, 0.25):
        if (own := error(ours, rtol)) <= theirs:
            return rtol, f"{own:.0e} / {theirs:.0e}"
    raise SystemExit("epiframe does not reach JiTCDDE's error.")


def main():
    print("| model | measure | epiframe | JiTCDDE | errors | ratio | target | met |")
    print("|---|---|---|---|---|---|---|---|")
    for name, lag in LAG.items():
        ours, peer, lags = Ours(name), Peer(name), BATCH[name]

        def row(measure, own, theirs, errors, target, name=name):
            times = [f"{x:.2f} s" if x > 0.1 else f"{1e3 * x:.1f} ms" for x in (own, theirs)]
            met = ("yes" if theirs / own >= target else "no") if target else ""
            cells = [name, measure, *times, errors, f"{theirs / own:.1f}", str(target or ""), met]
            print(f"| {' | '.join(cells)} |", flush=True)

        rtol, errors = equal_error(ours, peer, [lag])
        own, theirs = cold("Ours", name, rtol), cold("Peer", name, PEER_RTOL)
        row("first result, compilation included", own, theirs, errors, 0)
        row("first result on a rerun", cold("Ours", name, rtol, new_cache()), theirs, errors, 1)
        own, theirs = (
            np.median([seconds(side.run, lag, tolerance) for _ in range(REPEATS)])
            for side, tolerance in ((ours, rtol), (peer, PEER_RTOL))
        )
        row("later run", own, theirs, errors, 2)

        rtol, errors = equal_error(ours, peer, lags[::111])
        theirs = seconds(peer.batch, lags, PEER_RTOL)
        row("1,000 lags, compilation included", seconds(ours.batch, lags, rtol), theirs, errors, 5)
        row("1,000 lags, once compiled", seconds(ours.batch, lags, rtol), theirs, errors, 5)


if __name__ == "__main__":
    # JiTCDDE builds with setuptools, which would take the working folder for its project.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
