"""Is it enough to bring the R0 of tuberculosis below 1?

Reinfection of the latent feeds an established epidemic, but not a new one. So as the cure rate
gamma0 rises, the endemic state outlasts R0 = 1 and only vanishes at a fold. This study draws that
backward bifurcation, and the region of cure rate and reinfection in which both outcomes are stable.
"""

from pathlib import Path

import holoviews as hv
import numpy as np

import epiframe as ef
from epiframe.plotting import COLOURS

out = Path("results/tuberculosis_bifurcation")
out.mkdir(parents=True, exist_ok=True)
model = ef.model("tuberculosis")

# The diagram in the cure rate.
diagram = ef.analyse("continuation", model, param="gamma0", bounds=(0.01, 0.5))
threshold = diagram.isel(point=diagram.bifurcation == "transcritical")
fold = diagram.isel(point=diagram.bifurcation == "fold")

print(f"{'':14}{'gamma0':>14}{'R0':>12}   published gamma0")
for name, row, published in [
    ("transcritical", threshold, "0.1587 to 0.1588"),
    ("fold", fold, "0.3244 to 0.3245"),
]:
    print(
        f"{name:14}{row.gamma0.item():14.10f}{row.reproduction_number.item():12.7f}   {published}"
    )
ratio = fold.gamma0.item() / threshold.gamma0.item()
print(f"Ending an epidemic takes {ratio:.2f} times the cure rate that prevents one.")

# Both points, followed as the strength of reinfection pr varies too.
box = {"gamma0": (0.01, 0.8), "pr": (0.0, 1.0)}
folds = ef.analyse("bifurcation_curve", model, start=fold, params=box)
thresholds = ef.analyse("bifurcation_curve", model, start=threshold, params=box)
turn = thresholds.pr[thresholds.bifurcation == "cusp"].item()
print(f"The bifurcation is backward for pr above {turn:.6f}.")

edge = folds.sortby("pr")
corner = [threshold.gamma0.item(), edge.pr[-1].item()]
bistable = hv.Polygons([np.vstack([np.column_stack([edge.gamma0, edge.pr]), corner])])
region = (
    ef.plot(folds)
    * ef.plot(thresholds)
    * bistable.opts(color=COLOURS[4], alpha=0.2, line_alpha=0)
    * hv.Text(0.08, 0.5, "endemic")
    * hv.Text(0.27, 0.8, "bistable")
    * hv.Text(0.4, 0.25, "disease-free")
).opts(
    title="tuberculosis: where an epidemic can persist below R0 = 1",
    xlim=(0, None),
    frame_width=560,
    frame_height=320,
    legend_position="right",
    show_grid=True,
)

ef.save(diagram, out / "diagram.nc")
ef.save(folds, out / "fold_curve.nc")
ef.save(thresholds, out / "threshold_curve.nc")
ef.plot(diagram.assign_attrs(y_axis="infectious, uninfected"), out / "diagram.html")
against_r0 = diagram.assign_attrs(x_axis="reproduction_number", y_axis="infectious")
ef.plot(against_r0.isel(point=diagram.reproduction_number < 1.2), out / "against_r0.html")
ef.plot(region, out / "bistable_region.html")
