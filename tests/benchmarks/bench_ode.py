"""`seirs` with 365 daily outputs at rtol 1e-8 and atol 1e-10, beside SciPy and bare diffrax.

epiframe's times include its running totals of flows, its checks and its Dataset. SciPy gets
hand-written rates of the four states, with or without their Jacobian, whichever is faster. The
cold start is a new process, from its first import to its first Dataset, compile included.
"""

import subprocess
import sys
import time

import numpy as np
from scipy.integrate import odeint, solve_ivp

import epiframe as ef

TIMES, BETAS = np.arange(365.0), np.linspace(0.25, 1.0, 4096)
TOLERANCES, START = {"rtol": 1e-8, "atol": 1e-10}, [0.999, 0.0, 0.001, 0.0]
SIGMA, GAMMA, OMEGA = 1 / 3, 0.2, 0.01
MODEL = ef.model("seirs")

COLD_EPIFRAME = """
import numpy as np, epiframe as ef
ef.simulate(ef.model("seirs"), np.arange(365.0), rtol=1e-8, atol=1e-10)
"""
COLD_DIFFRAX = """
import jax
jax.config.update("jax_enable_x64", True)
import diffrax, jax.numpy as jnp, numpy as np, xarray as xr
def rates(t, y, beta):
    S, E, I, R = y
    new = beta * S * I
    return jnp.stack([0.01 * R - new, new - E / 3, E / 3 - 0.2 * I, 0.2 * I - 0.01 * R])
times = np.arange(365.0)
path = diffrax.diffeqsolve(
    diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 364.0, None, jnp.array([0.999, 0, 0.001, 0]), 0.5,
    saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
).ys
xr.Dataset({n: ("time", y) for n, y in zip("SEIR", np.asarray(path).T)}, {"time": times})
"""


def rates(t, y, beta):
    S, E, I, R = y.tolist()
    new = beta * S * I
    return [OMEGA * R - new, new - SIGMA * E, SIGMA * E - GAMMA * I, GAMMA * I - OMEGA * R]


def jacobian(t, y, beta):
    S, _, I, _ = y.tolist()
    return [
        [-beta * I, 0, -beta * S, OMEGA],
        [beta * I, -SIGMA, beta * S, 0],
        [0, SIGMA, -GAMMA, 0],
        [0, 0, GAMMA, -OMEGA],
    ]


def with_solve_ivp(beta, jac=None, method="LSODA", tolerances=TOLERANCES):
    more = {"jac": jac} if jac else {}
    return solve_ivp(rates, (0, 364), START, method, TIMES, args=(beta,), **tolerances, **more).y[2]


def with_odeint(beta, jac=None):
    return odeint(rates, START, TIMES, (beta,), jac, tfirst=True, **TOLERANCES)[:, 2]


def with_epiframe(beta):
    return ef.simulate(MODEL.with_params(beta=beta), TIMES, **TOLERANCES).I.values


def seconds(run, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return min(times)


def looped(solve, betas, repeats):
    return seconds(lambda: [solve(beta) for beta in betas], repeats)


def best(solve, betas, repeats):
    """The time of a loop over `betas`, with the Jacobian only if that is faster on a few."""
    options = [solve, lambda beta: solve(beta, jacobian)]
    return looped(min(options, key=lambda s: looped(s, BETAS[::64], 3)), betas, repeats)


def cold(script):
    return seconds(lambda: subprocess.run([sys.executable, "-c", script], check=True), 3)


def main():
    def batch():
        return ef.simulate(MODEL, TIMES, over={"beta": BETAS}, **TOLERANCES)

    few = BETAS[::64]
    tight = {"rtol": 1e-13, "atol": 1e-15}
    exact = np.array([with_solve_ivp(beta, None, "DOP853", tight) for beta in few])
    paths = {
        "epiframe": batch().I.values[::64],
        "solve_ivp": [with_solve_ivp(beta) for beta in few],
        "odeint": [with_odeint(beta) for beta in few],
    }
    with_epiframe(0.5)
    many, one = seconds(batch, 7), looped(with_epiframe, few, 7) / len(few)
    print("| seirs | epiframe | peer | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    for name, own, peer, target in [
        ("4,096 runs, compiled; a loop of `solve_ivp`", many, best(with_solve_ivp, BETAS, 1), 50),
        ("4,096 runs, compiled; a loop of `odeint`", many, best(with_odeint, BETAS, 2), 10),
        ("one run, compiled; `solve_ivp`", one, best(with_solve_ivp, few, 7) / len(few), 3),
        ("cold process; bare diffrax", cold(COLD_EPIFRAME), cold(COLD_DIFFRAX), 1 / 1.3),
    ]:
        figures = f"{own:.3g} s | {peer:.3g} s | {peer / own:.3g} | {target:.2g}"
        print(f"| {name} | {figures} | {'yes' if peer / own >= target else 'no'} |")
    errors = (f"{name} {np.abs(path - exact).max():.0e}" for name, path in paths.items())
    print(f"\nThe largest error in I: {', '.join(errors)}.")


if __name__ == "__main__":
    main()
