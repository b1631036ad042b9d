"""4,096 points of the eight-state malaria kernel, beside the four-state kernel on 25⁴ nodes.

Each is timed on its first call with an empty cache of compiled code, and as the least of three
later calls. The check is the path of every point under the strongest control.
"""

import os
import time

import numpy as np

os.environ["EPIFRAME_CACHE"] = "off"
import epiframe as ef

MOST, CAPS = [0.15, 0.3], [0.1, 0.14]
question = {"controls": {"repellent": (0, MOST)}, "caps": {"humans": CAPS}}
box = {"humans_A": (0, 0.11), "humans_B": (0, 0.15)}
box |= {f"mosquitoes_{k}": (0, 0.1) for k in "AB"}
grid = {name: np.linspace(*ends, 25) for name, ends in box.items()}
box |= {f"population_{k}": (0.95, 1.05) for k in "AB"} | {
    f"abundance_{k}": (0.7, 1.3) for k in "AB"
}
points = ef.sample({f"initial_{name}": ends for name, ends in box.items()}, 4096)


def timed(name, **where):
    model, seconds = ef.model(name), []
    for _ in range(4):
        began = time.perf_counter()
        kernel = ef.analyse("viability", model, **question, **where)
        seconds.append(time.perf_counter() - began)
    return np.array([seconds[0], min(seconds[1:])]), kernel


ef.analyse("r0", ef.model("sir"))
on_grid, _ = timed("ross_macdonald", grid=grid)
at_points, kernel = timed("ross_macdonald_demography", points=points)
for call, own, other in zip(("first", "later"), at_points, on_grid, strict=True):
    print(f"{call}: points {own:.2f} s, grid {other:.2f} s: {own / other:.2f} (at most 1)")
days = np.r_[np.arange(0, 120, 0.25), np.geomspace(120, 2e5, 160)]
paths = ef.simulate(ef.model("ross_macdonald_demography", repellent=MOST), days, over=points)
safe = (paths.humans.values <= CAPS).all(axis=(1, 2))
print(f"{safe.mean():.1%} are viable; {(kernel.viable.values != safe).sum()} points disagree")
