"""Each Runge–Kutta step that stands beside a shared one, against that one on its own task.

All times are the best of five, once compiled, at the same tolerance unless the row says otherwise.
"""

import time
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import read_constraint
from epiframe_viability import _paths
from epiframe_viability._inputs import read_levers
from epiframe_viability._pose import pose


def best(call):
    call()
    times = []
    for _ in range(5):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def seirs(sigma, lagged):
    """`seirs`; with a lag that no rate reads, it goes to the delay solvers' steps."""
    delays = {"unread": ef.Delay("I", 1000)} if lagged else {}
    return ef.Model(**ef.model("seirs", sigma=sigma).arguments | {"delays": delays})


def run(model, solver, times):
    betas = {"beta": np.linspace(0.3, 0.6, 64)}
    return lambda: ef.simulate(model, times, over=betas, solver=solver, rtol=1e-8, atol=1e-12)


def row(kept, task, own, other):
    print(f"| {kept} | {task} | {own * 1e3:.1f} ms | {other * 1e3:.1f} ms | {other / own:.1f} |")


def dense_error(solver):
    """The error between the steps of a stiff method, as a lag would read it."""
    import diffrax

    found = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: -1e6 * (y - jnp.sin(t)) + jnp.cos(t)),
        solver,
        0,
        10,
        1e-3,
        0.0,
        saveat=diffrax.SaveAt(ts=np.linspace(0, 10, 1001)),
        stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
        max_steps=100_000,
    )
    return abs(found.ys - np.sin(found.ts)).max()


def main():
    import diffrax

    print("| kept | task | its time | the other's | ratio |\n|---|---|---|---|---|")
    year = [0, 365]
    row(
        "stages written out",
        "64 runs of `seirs`, against the delay solver's loop",
        best(run(seirs(1 / 3, False), "tsit5", year)),
        best(run(seirs(1 / 3, True), "steps", year)),
    )
    row(
        "Kværnø",
        "the same with a latency of a second, against Radau",
        best(run(seirs(86_400, False), "kvaerno5", year)),
        best(run(seirs(86_400, True), "steps_stiff", year)),
    )
    model, axis = ef.model("sir"), np.linspace(0, 1, 200)
    constraint = read_constraint(model, {"I": 0.1}, None)
    problem = pose(
        model, {"S": axis, "I": axis}, read_levers(model, {}, None), constraint, np.inf
    ).measured()
    cells, starts = problem.grid.cells(np.arange(200**2)), {"initial_S": axis, "initial_I": axis}
    row(
        "the viability lanes",
        "40,000 paths of one day, against `tsit5` at rtol 1e-3",
        best(lambda: _paths.follow(problem, cells, problem.idle, stride=4, duration=1)),
        best(lambda: ef.simulate(model, [0, 1], over=starts, rtol=1e-3, atol=1e-5)),
    )
    stiff = ef.Model(
        "stiff",
        {"x": ef.State(bounds=(None, None))},
        rhs=lambda t, y, p: {"x": -1e6 * (y.x - jnp.sin(t)) + jnp.cos(t)},
        delays={"unread": ef.Delay("x", 1000)},
    )
    problem = ef.Batch(stiff).problem(np.linspace(0, 10, 1001), rtol=1e-8, atol=1e-10)
    path = ef.Batch.solve(replace(problem, max_step=np.inf), "steps_stiff").y[0, :, 0]
    radau, kvaerno = abs(path - np.sin(problem.times)).max(), dense_error(diffrax.Kvaerno5())
    print(f"\nThe error between steps at rtol 1e-8: Radau {radau:.0e}, Kværnø {kvaerno:.0e}.")


if __name__ == "__main__":
    main()
