"""`seirs` with 365 daily outputs at rtol 1e-8 and atol 1e-10, beside SciPy and heyoka.

epiframe's times include its running totals of flows, its checks and its Dataset. SciPy gets
hand-written rates of the four states, with or without their Jacobian, whichever is faster.

Beside heyoka the runs are in random order, and each side has the loosest tolerance, in quarter
decades, that keeps every error below 1e-9. heyoka's batch integrator runs on all cores, at its best
width, and leaves its results as bare arrays in its own order.
"""

import copy
import time

import numpy as np
from scipy.integrate import odeint, solve_ivp

import epiframe as ef
from epiframe.numerics import cores, in_threads

TIMES, BETAS = np.arange(365.0), np.linspace(0.25, 1.0, 4096)
TOLERANCES, START = {"rtol": 1e-8, "atol": 1e-10}, [0.999, 0.0, 0.001, 0.0]
SIGMA, GAMMA, OMEGA = 1 / 3, 0.2, 0.01
MODEL = ef.model("seirs")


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


def beside_heyoka():
    """The times of epiframe and of heyoka."""
    import heyoka

    betas, times = np.random.default_rng(0).uniform(0.25, 1.0, 8192), np.arange(366.0)
    S, E, I, R = heyoka.make_vars(*"SEIR")
    new = heyoka.par[0] * S * I
    equations = [
        (S, OMEGA * R - new),
        (E, new - SIGMA * E),
        (I, SIGMA * E - GAMMA * I),
        (R, GAMMA * I - OMEGA * R),
    ]

    def peer(tolerance, width):
        start, grid = (np.repeat(np.array(x)[:, None], width, 1) for x in (START, times))
        made = heyoka.taylor_adaptive_batch(
            equations, start, tol=tolerance, pars=np.zeros((1, width))
        )
        integrators = [copy.deepcopy(made) for _ in range(cores())]

        def solve():
            paths = np.empty((len(betas) // width, len(times), 4, width))

            def work(k):
                own = integrators[k]
                for row in range(k, len(paths), cores()):
                    own.set_time(0.0)
                    own.state[:], own.pars[0] = start, betas[row * width :][:width]
                    paths[row] = own.propagate_grid(grid)[-1]

            in_threads(work, range(cores()))
            return paths

        return solve

    def peer_error(solve):
        return np.abs(solve().transpose(2, 0, 3, 1).reshape(exact.shape) - exact).max()

    def own(rtol):
        return ef.simulate(MODEL, times, over={"beta": betas}, rtol=rtol)

    def own_error(rtol):
        return np.abs(own(rtol)[list("SEIR")].to_array().values - exact).max()

    exact = peer(1e-15, 4)().transpose(2, 0, 3, 1).reshape(4, len(betas), -1)
    tolerances = 10 ** -np.arange(7, 12, 0.25)
    tolerance = next(x for x in tolerances if peer_error(peer(x, 4)) <= 1e-9)
    rtol = next(x for x in tolerances if own_error(x) <= 1e-9)
    sides = [lambda: own(rtol), *(peer(tolerance, width) for width in (4, 8, 16))]
    ours, *theirs = np.min([[seconds(side, 1) for side in sides] for _ in range(9)], axis=0)
    return ours, min(theirs)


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
        ("8,192 runs, compiled; heyoka", *beside_heyoka(), 1.2),
    ]:
        figures = f"{own:.3g} s | {peer:.3g} s | {peer / own:.3g} | {target:.2g}"
        print(f"| {name} | {figures} | {'yes' if peer / own >= target else 'no'} |")
    errors = (f"{name} {np.abs(path - exact).max():.0e}" for name, path in paths.items())
    print(f"\nThe largest error in I: {', '.join(errors)}.")


if __name__ == "__main__":
    main()
