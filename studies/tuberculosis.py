"""Can tuberculosis persist when R0 is below 1, and who can start it?

In this model the latently infected can be infected again. That does nothing for a first case, so it
is missing from R0, but it feeds an epidemic once there is one. The study lists every equilibrium,
then brings one person of each kind into 99 who are uninfected.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting

out = Path("results/tuberculosis")
model = ef.model("tuberculosis")

r0 = ef.analyse("r0", model)
steady = ef.analyse("equilibria", model)
threshold = ef.analyse("threshold", model, param="gamma0", bounds=(0.01, 0.5))
endemic = steady.isel(equilibrium=-1)

print(steady[[*model.states, "kind", "stable"]].to_dataframe().to_string())
print(f"\n{'':28}{'computed':<14}published")
for name, computed, published in [
    ("R0", r0.reproduction_number, "0.9475"),
    ("n / uninfected, endemic", model.params["n"] / endemic.uninfected, "2.6481"),
    ("gamma0 at which R0 = 1", threshold.value, "0.1587 to 0.1588"),
]:
    print(f"{name:28}{float(computed):<14.7f}{published}")
print(f"The bifurcation there is {threshold.direction.item()}.\n")

# One newcomer of each kind.
kinds = ["infectious", "noninfectious", "recovered", "latent"]
newcomers = xr.Dataset(
    {f"initial_{kind}": ("newcomer", one) for kind, one in zip(kinds, np.eye(4), strict=True)},
    {"newcomer": kinds},
)
fates = ef.analyse("basins", model, over=newcomers)
for kind in kinds:
    free = fates.disease_free[fates.attractor.sel(newcomer=kind)].item()
    print(f"One {kind} newcomer: the disease {'dies out' if free else 'persists'}.")
paths = ef.simulate(model, np.linspace(0, 600, 601), over=newcomers)

# The edge between the two outcomes.
starts = {"initial_infectious": np.linspace(0, 0.15, 31), "initial_latent": np.linspace(0, 15, 31)}
basins = ef.analyse("basins", model, over=starts)

for name, result in {"r0": r0, "equilibria": steady, "paths": paths, "basins": basins}.items():
    ef.save(result, out / f"{name}.nc")
title = "tuberculosis: what follows one newcomer of each kind"
ef.plot(plotting.lines([paths.infectious], paths.time, title), out / "newcomers.html")
ef.plot(steady, out / "equilibria.html")
ef.plot(basins, out / "basins.html")
