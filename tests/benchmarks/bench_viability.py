"""Viability kernels beside hj_reachability, on scenario 1 of the two-patch malaria model.

Each figure is the whole first call in a new process, so compile time counts on both sides. A new
install has nothing on disk; otherwise epiframe has what the runs before left there. The peer runs
in float32 at `very_high` for 60 days, which takes about two minutes; `--peer-seconds S` uses an
earlier figure instead. "Wrong" is misjudged nodes over the nodes of the exact kernel, which is
found here with NumPy alone.
"""

import argparse
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import _processes
import numpy as np

AXES = {"humans_A": 0.11, "humans_B": 0.15, "mosquitoes_A": 0.1, "mosquitoes_B": 0.1}
MOST_REPELLENT, CAPS, VOLUME = np.array([0.15, 0.3]), np.array([0.1, 0.14]), 4.849e-5

BITING, MOSQUITOES = np.array([0.12, 0.18]), np.array([6e7, 1.6e8])
DEATH, RESIDENTS = np.array([1 / 21, 1 / 15]), np.array([8e6, 2e7])
RECOVERY, EFFICACY = 1 / 14, 0.44
SHARES = np.array([[0.85, 0.15], [0.15, 0.85]])
BITES = BITING * SHARES / (RESIDENTS @ SHARES)
TO_HUMANS = 0.5 * BITES * np.exp(-10 * DEATH) * MOSQUITOES
TO_MOSQUITOES = 0.1 * BITES.T * RESIDENTS


def exact_kernel(count):
    """The system is cooperative, so each line of nodes has one last viable node: bisect for it."""
    w = (1 - EFFICACY * MOST_REPELLENT)[:, None]

    def rates(z):
        x, y = z[:2], z[2:]
        dx = (1 - x) * w * (TO_HUMANS @ y) - RECOVERY * x
        return np.vstack([dx, (1 - y) * (TO_MOSQUITOES @ (w * x)) - DEATH[:, None] * y])

    # Four times the endemic state: the rates are concave, so beyond that state they are negative.
    falling = 4 * np.array([[0.0125219532], [0.021433456], [0.0034681567], [0.0048762596]])
    assert (rates(falling) < 0).all() and (falling[:2, 0] < CAPS).all()

    def viable(z, dt=0.25):
        safe, live = np.zeros(z.shape[1], bool), np.arange(z.shape[1])
        while len(live):
            k1 = rates(z)
            under = (z[:2] <= CAPS[:, None]).all(axis=0)
            # Once all states fall they fall for ever, and so a path below such a point stays so.
            done = under & ((k1 <= 0).all(axis=0) | (z <= falling).all(axis=0))
            safe[live[done]] = True
            keep = under & ~done
            z, k1, live = z[:, keep], k1[:, keep], live[keep]
            k2 = rates(z + dt / 2 * k1)
            k3 = rates(z + dt / 2 * k2)
            z = z + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(z + dt * k3))
        return safe

    first, *others = (np.linspace(0, top, count) for top in AXES.values())
    lines = np.reshape(np.meshgrid(*others, indexing="ij"), (3, -1))
    low, high = np.full(lines.shape[1], -1), np.full(lines.shape[1], count)
    while len(open_ := np.flatnonzero(high - low > 1)):
        middle = (low + high)[open_] // 2
        safe = viable(np.vstack([first[middle], lines[:, open_]]))
        low[open_[safe]], high[open_[~safe]] = middle[safe], middle[~safe]
    return (np.arange(count)[:, None] <= low).reshape((count,) * 4)


def run_epiframe(count, **options):
    import xarray  # noqa: F401

    import epiframe as ef

    model = ef.model("ross_macdonald")
    start = time.perf_counter()
    kernel = ef.analyse(
        "viability",
        model,
        grid={name: np.linspace(0, top, count) for name, top in AXES.items()},
        controls={"repellent": (0, MOST_REPELLENT)},
        caps={"humans": CAPS},
        progress=False,
        **options,
    )
    return time.perf_counter() - start, kernel.viable.values, float(kernel.volume)


def run_peer(count):
    import hj_reachability as hj
    import jax.numpy as jnp

    class Malaria(hj.ControlAndDisturbanceAffineDynamics):
        def infection(self, z):
            """The rates of infection, for each patch's share of bites that get through."""
            x, y = z[:2], z[2:]
            humans = jnp.diag((1 - x) * (TO_HUMANS * y).sum(axis=1))
            return jnp.vstack([humans, (1 - y)[:, None] * TO_MOSQUITOES * x])

        def open_loop_dynamics(self, z, t):
            return self.infection(z).sum(axis=1) - np.r_[RECOVERY, RECOVERY, DEATH] * z

        def control_jacobian(self, z, t):
            return -EFFICACY * self.infection(z)

        def disturbance_jacobian(self, z, t):
            return jnp.zeros((4, 1))

    def box(high):
        return hj.sets.Box(jnp.zeros(len(high)), jnp.array(high))

    start = time.perf_counter()
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box(list(AXES.values())), (count,) * 4
    )
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    dynamics = Malaria("max", "min", box(MOST_REPELLENT), box([0.0]))
    slack = (CAPS - grid.states[..., :2]).min(axis=-1)
    slack = np.asarray(hj.step(settings, dynamics, grid, 0.0, slack, -60.0, progress_bar=False))
    assert slack.dtype == np.float32
    return time.perf_counter() - start, slack >= 0, np.nan


def work(job, path):
    job = json.loads(job)
    seconds, viable, volume = (run_peer if job.pop("peer", False) else run_epiframe)(**job)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    np.savez(path, seconds=seconds, viable=viable, volume=volume, gigabytes=gigabytes)


def in_new_process(cache, **job):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.npz")
        script = "import sys, bench_viability; bench_viability.work(*sys.argv[1:])"
        _processes.run(script, json.dumps(job), path, cache=cache)
        with np.load(path) as result:
            return dict(result)


def main(peer_seconds):
    cache = _processes.new_cache()

    def best(cache, **job):
        return min((in_new_process(cache, **job) for _ in range(3)), key=lambda x: x["seconds"])

    in_new_process(cache, count=5, scheme="weno5", horizon=60)
    runs = {
        "default, new install": best(None, count=25),
        "default": best(cache, count=25),
        "weno5": in_new_process(cache, count=25, scheme="weno5", horizon=60),
        "comparison": in_new_process(cache, count=25, scheme="comparison"),
        "default, 41⁴": in_new_process(cache, count=41),
    }
    if peer_seconds is None:
        runs["hj_reachability"] = in_new_process(None, count=25, peer=True)
        peer_seconds = runs["hj_reachability"]["seconds"]

    exact = {count: exact_kernel(count) for count in (25, 41)}
    print("| solver | seconds | wrong | unsafe called safe | GB |\n|---|---|---|---|---|")
    for name, run in runs.items():
        truth = exact[len(run["viable"])]
        run["wrong"] = 100 * (run["viable"] != truth).sum() / truth.sum()
        run["unsafe"] = 100 * (run["viable"] & ~truth).sum() / truth.sum()
        print(
            f"| {name} | {run['seconds']:.2f} | {run['wrong']:.3f}% | {run['unsafe']:.3f}% "
            f"| {run['gigabytes']:.2f} |"
        )

    default, weno, fine = runs["default"], runs["weno5"], runs["default, 41⁴"]
    rows = [
        ("default: times as fast as the peer", peer_seconds / default["seconds"], "≥", 100),
        (
            "the same on a new install",
            peer_seconds / runs["default, new install"]["seconds"],
            "≥",
            25,
        ),
        ("default: wrong, %", default["wrong"], "≤", 0.7),
        ("default: unsafe called safe, %", default["unsafe"], "≤", 0.1),
        ("default: error in volume, %", 100 * abs(default["volume"] / VOLUME - 1), "≤", 2),
        ("weno5: times as fast as the peer", peer_seconds / weno["seconds"], "≥", 3),
        ("weno5: wrong, %", weno["wrong"], "≤", 3),
        ("41⁴: wrong, %", fine["wrong"], "≤", 0.3),
        ("41⁴: peak memory, GB", fine["gigabytes"], "≤", 2),
        ("41⁴: time over that at 25⁴", fine["seconds"] / default["seconds"], "≤", 12),
    ]
    print("\n| measure | figure | target | met |\n|---|---|---|---|")
    for name, figure, sign, target in rows:
        met = figure >= target if sign == "≥" else figure <= target
        print(f"| {name} | {figure:.3g} | {sign} {target} | {'yes' if met else 'no'} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-seconds", type=float)
    main(parser.parse_args().peer_seconds)
