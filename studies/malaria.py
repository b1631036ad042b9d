"""How do travel and repellent change malaria in two connected places?

Residents of each patch spend the share `stay` of their time at home. The study follows scenario 1
with and without travel and repellent, then maps the state at which each scenario settles, under the
most repellent, over both shares.
"""

from pathlib import Path

import holoviews as hv
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting

out = Path("results/malaria")
MOST_REPELLENT = {1: [0.15, 0.3], 2: [0.39, 0.12], 3: [0.35, 0.3]}
CAPS = {1: [0.1, 0.14], 2: [0.065, 0.12], 3: [0.09, 0.09]}

model = ef.model("ross_macdonald")
travel, none, most = model.params["stay"], [0, 0], MOST_REPELLENT[1]
cases = xr.Dataset(
    {
        "stay": (("case", "patch"), [[1, 1], [1, 1], travel, travel]),
        "repellent": (("case", "patch"), [none, most, none, most]),
    },
    {"case": ["neither", "repellent", "travel", "travel and repellent"]},
)
paths = ef.simulate(model, np.arange(0, 1461, 5), over=cases)
numbers = ef.analyse("r0", model, over=cases).reproduction_number
ef.save(paths, out / "paths.nc")
print(f"{'scenario 1':24}{'R0':>10}{'R0 squared':>12}   infected humans on day 730")
for case, number in numbers.to_series().items():
    humans = paths.humans.sel(case=case, time=730).values
    print(f"{case:24}{number:10.6f}{number**2:12.6f}   {humans.round(6)}")
curves = [
    plotting.lines(
        [paths.humans.sel(patch=patch, drop=True)],
        paths.time,
        f"Scenario 1, patch {patch}",
        frame_height=240,
    )
    for patch in model.coords["patch"]
]
ef.plot(hv.Layout(curves).cols(1), out / "paths.html")

print("\nWith the most repellent, over stay from 0.5 to 1 in each patch")
stay, maps = np.linspace(0.5, 1, 51), []
for scenario, repellent in MOST_REPELLENT.items():
    model = ef.model("ross_macdonald", scenario=scenario, repellent=repellent)
    steady = ef.analyse("equilibria", model, over={"stay_A": stay, "stay_B": stay})
    ef.save(steady, out / f"equilibria_scenario_{scenario}.nc")
    if (steady.stable.sum("equilibrium") != 1).any():
        raise SystemExit("The maps assume one stable equilibrium at each point.")
    settled = steady.humans.where(steady.stable).max("equilibrium", keep_attrs=True)
    free, capped = (settled == 0).all("patch"), (settled <= CAPS[scenario]).all("patch")
    print(
        f"scenario {scenario}: malaria dies out on {free.mean().item():.0%} of the map, "
        f"and settles under the caps on {capped.mean().item():.0%}"
    )
    for patch in model.coords["patch"]:
        humans = settled.sel(patch=patch, drop=True).to_dataset()
        title = f"Scenario {scenario}, patch {patch}, at rest"
        maps.append(ef.plot(humans).opts(title=title, frame_width=280, frame_height=280))
ef.plot(hv.Layout(maps).opts(shared_axes=False).cols(2), out / "maps.html")
