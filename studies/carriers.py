"""What can happen when a stronger force of infection leaves more carriers?

With a saturating response, an epidemic can hold on below R0 = 1. With a sigmoid one, a mild and a
severe endemic state can both be stable. For each regime the study lists the equilibria, and draws a
phase plane and the paths from several starts.
"""

from pathlib import Path

import holoviews as hv
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting

out = Path("results/carriers")
saturating, sigmoid = ef.model("carriers"), ef.model("carriers", response="sigmoid")
regimes = {
    "dies out": saturating.with_params(R0=0.8),
    "dies out or persists": saturating.with_params(R0=0.95),
    "persists": saturating.with_params(R0=1.2),
    "mild or severe": sigmoid.with_params(R0=1.05, P=2.5),
}

infected = np.array([0.002, 0.02, 0.1, 0.5])
starts = xr.Dataset(
    {"initial_S": ("start", 1 - infected), "initial_I": ("start", infected), "initial_C": 0.0},
    {"start": [f"I(0) = {share:g}" for share in infected]},
)
# The plane is that of the two infected states; the susceptible are at rest, given those.
grid = {"I": np.linspace(0, 0.32, 129), "C": np.linspace(0, 0.36, 129)}

panels = []
for regime, model in regimes.items():
    title = f"R0 = {model.params['R0']:g}, P = {model.params['P']:.3g}: {regime}"
    steady = ef.analyse("equilibria", model)
    rows = zip(steady.S.values, steady.stable.values, strict=True)
    print(f"{title:44}", *(f"S = {S:.6f}{' (stable)' * bool(stable)};" for S, stable in rows))

    plane = ef.analyse("phase_plane", model, grid=grid, others="steady")
    paths = ef.simulate(model, np.linspace(0, 2000, 501), over=starts)
    for name, result in {"equilibria": steady, "plane": plane, "paths": paths}.items():
        ef.save(result, out / f"{regime.replace(' ', '_')}_{name}.nc")
    panels += [
        ef.plot(plane).opts(title=title, frame_width=360, frame_height=320),
        plotting.lines([paths.ever_infected], paths.time, title, frame_width=360),
    ]

# Where the bistable regime of the saturating response begins.
slopes = ef.analyse("threshold", saturating, param="R0", bounds=(0.5, 2), over={"P": [0.5, 1.0]})
critical = np.interp(0, slopes.coefficient_a, slopes.P)
diagram = ef.analyse("continuation", saturating, param="R0", bounds=(0.5, 1.5))
fold = diagram.R0[diagram.bifurcation == "fold"].item()
print(f"\n{'saturating response':36}{'computed':<12}published")
print(f"{'backward for P above':36}{critical:<12.6f}5/6")
print(f"{'persists for R0 above, at P = 5/3':36}{fold:<12.6f}0.8299")

ef.plot(hv.Layout(panels).opts(shared_axes=False).cols(2), out / "regimes.html")
