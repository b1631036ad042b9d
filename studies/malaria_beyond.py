"""How do the malaria kernels change once the numbers of people and mosquitoes do?

Each of three models stands beside the one that it extends, on the same starts of infection. All
are decided at Sobol points by the comparison theorem, and checked by simulating every path under
the strongest control.

Run it with `python studies/malaria_beyond.py`. It writes to results/malaria_beyond/.
"""

from pathlib import Path

import holoviews as hv
import numpy as np

import epiframe as ef

RESULTS = Path("results/malaria_beyond")
POINTS = 4096
# Fine while the first peak lasts, and on for longer than people live.
DAYS = np.r_[np.arange(0, 120, 0.5), np.geomspace(120, 2e5, 160)]


def by_patch(name, low, high):
    return {f"{name}_{patch}": (low, high) for patch in "AB"}


one_place = {"humans": (0, 0.11), "mosquitoes": (0, 0.04)}
humans = {"humans_A": (0, 0.11), "humans_B": (0, 0.15)}
infected = humans | by_patch("mosquitoes", 0, 0.1)
totals = by_patch("population", 0.95, 1.05) | by_patch("abundance", 0.7, 1.3)
insecticide = {"insecticide": 0.05}, 0.1
repellent = {"repellent": [0.15, 0.3]}, [0.1, 0.14]
moving = humans | by_patch("population", 0.8, 1.2)
cases = {
    "ross": (ef.model("ross"), one_place, insecticide),
    "ross_vectors": (ef.model("ross_vectors"), one_place | {"abundance": (0.6, 1)}, insecticide),
    "ross_macdonald": (ef.model("ross_macdonald"), infected, repellent),
    "ross_macdonald_demography": (
        ef.model("ross_macdonald_demography"),
        infected | totals,
        repellent,
    ),
    "ross_migration, nobody moving": (ef.model("ross_migration", migrants=0), moving, repellent),
    "ross_migration": (ef.model("ross_migration"), moving, repellent),
}

print(f"{'model':32}{'states':>7}{'viable':>16}{'points that simulation disputes':>34}")
panels = []
for k, (name, (model, box, (most, caps))) in enumerate(cases.items()):
    points = ef.sample({f"initial_{state}": ends for state, ends in box.items()}, POINTS)
    controls = {lever: (0, value) for lever, value in most.items()}
    kernel = ef.analyse("viability", model, points=points, controls=controls, caps={"humans": caps})
    ef.save(kernel, RESULTS / f"kernel_{k}.nc")
    paths = ef.simulate(model.with_params(**most), DAYS, over=points)
    safe = (paths.humans.values <= caps).reshape(POINTS, -1).all(axis=1)
    size = np.prod([high - low for low, high in box.values()])
    share = f"{kernel.viable_share.item():.1%} ± {kernel.volume_error.item() / size:.1%}"
    print(f"{name:32}{len(box):7}{share:>16}{(kernel.viable.values != safe).sum():34}")
    looks = {"frame_width": 300, "frame_height": 240, "show_legend": k == 1}
    panels.append(ef.plot(kernel).opts(title=name, **looks))
ef.plot(hv.Layout(panels).opts(shared_axes=False).cols(2), RESULTS / "malaria_beyond.html")
print(f"\nThe results are in {RESULTS}/; open malaria_beyond.html there.")
