"""How few contacts, how much vaccination or how much turnover would end HIV?

The model of Kgosimore and Lungu has an imperfect vaccine and treatment. The study finds where
R0 = 1 in the contact rate c, the vaccination rate phi and the birth rate b, and checks two endemic
states that were published as unstable.
"""

import warnings
from pathlib import Path

import holoviews as hv
import numpy as np

import epiframe as ef
from epiframe import plotting

out = Path("results/hiv")
model = ef.model("hiv")
r0 = ef.analyse("r0", model)
ef.save(r0, out / "r0.nc")
print(f"R0 = {r0.reproduction_number.item():.7f}\n")

print(f"{'R0 = 1 at':12}{'computed':>14}{'published':>12}   direction")
panels = []
for param, bounds, published in [
    ("c", (2000, 3000), 2342.5),
    ("phi", (0, 4), 1.6),
    ("b", (20, 28), 24.4),
]:
    threshold = ef.analyse("threshold", model, param=param, bounds=bounds)
    value = threshold.value.item()
    print(f"{param:12}{value:14.6f}{published:12g}   {threshold.direction.item()}")

    # The start is not the disease-free state, and its own number crosses 1 elsewhere. The
    # published thresholds are those of R0.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the reproduction number at the start is")
        numbers = ef.analyse("r0", model, over={param: np.linspace(*bounds, 41)})
    ef.save(threshold, out / f"threshold_{param}.nc")
    ef.save(numbers, out / f"r0_over_{param}.nc")
    title = f"hiv: R0 = 1 at {param} = {value:.6g}"
    curve = plotting.lines([numbers.reproduction_number], numbers[param], title, frame_height=180)
    guides = [line.opts(color="grey", line_width=1) for line in (hv.HLine(1), hv.VLine(value))]
    panels.append(hv.Overlay([curve, *guides]).opts(**curve.opts.get("plot").kwargs))

print(f"\n{'endemic state at':32}{'rightmost eigenvalue':>22}   computed  published")
for params in [{"c": 2600, "b": 25}, {"c": 3000, "b": 25, "phi": 1.8}]:
    endemic = ef.analyse("equilibria", model.with_params(**params)).isel(equilibrium=-1, mode=0)
    where = ", ".join(f"{name} = {value:g}" for name, value in params.items())
    verdict = "stable" if endemic.stable else "unstable"
    print(f"{where:32}{endemic.eigenvalue_real.item():22.7f}   {verdict:10}unstable")

ef.plot(hv.Layout(panels).opts(shared_axes=False).cols(1), out / "thresholds.html")
ef.plot(r0, out / "elasticities.html")
