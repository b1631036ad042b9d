"""Is endemic tuberculosis stable throughout the ranges typical of the disease?

The published conjecture is that the larger endemic state of the model with reinfection is stable
for all such parameters. This study draws a Sobol sample from the ranges, finds every equilibrium of
every draw, and looks for a counterexample. It then ranks what drives R0 and the prevalence.

Run it with `python studies/tuberculosis_conjecture.py [DRAWS]`; the full test is 1000000 draws.
If it is stopped, it goes on where it was. It writes to results/tuberculosis_conjecture/.
"""

import sys
from pathlib import Path

import holoviews as hv
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting

DRAWS = int(float(sys.argv[1])) if len(sys.argv) > 1 else 20_000
RESULTS = Path("results/tuberculosis_conjecture")
RANGES = {
    ("q1", "q2", "q3"): (0.5, 0.6),
    "p": (0.05, 0.2),
    ("gamma0", "delta0"): (0.055, 0.075),
    ("eps1", "eps2"): (0.01, 0.02),
    "pr": (0.3, 0.6),
    "beta": (0.002, 0.004),
    "delta": (0.01, 0.02),
    "mu1": (0.1, 0.2),
    "mu2": (0.08, 0.15),
    "alpha": (8, 13),
}
model = ef.model("tuberculosis", mu=0.02, inflow=2)


def at_larger_endemic_state(equilibria, values):
    """`values` at the equilibrium with the most infectious cases; NaN if none is endemic."""
    cases = equilibria.infectious
    larger = (cases == cases.max("equilibrium")) & (cases > 0)
    return values.where(larger).max("equilibrium")


def prevalence(equilibria):
    """The share of the population that has active disease."""
    ill = equilibria.infectious + equilibria.noninfectious
    everyone = ill + equilibria.uninfected + equilibria.latent + equilibria.recovered
    return at_larger_endemic_state(equilibria, ill / everyone)


# The conjecture. An equilibrium is stable when its rightmost eigenvalue has a negative real part.
found = ef.sweep(
    "equilibria",
    model,
    ef.sample(RANGES, DRAWS),
    keep=[*model.states, "stable", "eigenvalue_real"],
    store=RESULTS / f"equilibria_{DRAWS}",
)
columns = {
    "endemic_states": ((found.infectious > 0).sum("equilibrium"), "number of endemic states"),
    "stable": (at_larger_endemic_state(found, found.stable) == 1, "the larger one is stable"),
    "rightmost": (
        at_larger_endemic_state(found, found.eigenvalue_real.isel(mode=0, drop=True)),
        "real part of the rightmost eigenvalue",
    ),
    "prevalence": (prevalence(found), "share with active disease"),
}
draws = xr.Dataset(
    {name: values.assign_attrs(long_name=text) for name, (values, text) in columns.items()}
).compute()
draws.rightmost.attrs["units"], draws.prevalence.attrs["units"] = "1/year", "1"
ef.save(draws, RESULTS / "draws.nc")

endemic = draws.endemic_states > 0
print(f"\n{f'Of {DRAWS:,} draws':<44}{'computed':<12}published")
for name, count, published in [
    ("have no endemic state", (~endemic).sum(), ""),
    ("have one", (draws.endemic_states == 1).sum(), ""),
    ("have several", (draws.endemic_states > 1).sum(), ""),
    ("have a larger endemic state that is unstable", (endemic & ~draws.stable).sum(), "0"),
]:
    print(f"{name:<44}{int(count):>8}    {published}")
print(f"The largest real part of any is {draws.rightmost.max():.5f} a year.")
print(f"The prevalence runs from {draws.prevalence.min():.1%} to {draws.prevalence.max():.1%}.")

# What drives R0 and the prevalence: each range's share of the variance, interactions included.
drivers = {
    name: ef.analyse("sensitivity", model, of=of, quantity=quantity, ranges=RANGES, n=1024)
    for name, of, quantity in [
        ("r0", "r0", "reproduction_number"),
        ("prevalence", "equilibria", prevalence),
    ]
}
print(f"\n{'Total Sobol index':<20}{'R0':<18}prevalence")
for name in drivers["r0"].sortby("total_order", ascending=False).parameter.values:
    rows = (result.sel(parameter=name) for result in drivers.values())
    cells = (
        f"{row.total_order:.3f} ± {row.total_order_upper - row.total_order:.3f}" for row in rows
    )
    print(f"{name:<20}{'     '.join(cells)}")
for name, result in drivers.items():
    ef.save(result, RESULTS / f"sensitivity_{name}.nc")

tornadoes = hv.Layout([ef.plot(result) for result in drivers.values()])
ef.plot(tornadoes.opts(shared_axes=False).cols(1), RESULTS / "drivers.html")

counts, edges = np.histogram(draws.rightmost[endemic], 60)
histogram = hv.Histogram((edges, counts), kdims=plotting.label(draws.rightmost), vdims="draws")
margin = plotting.style(
    histogram.opts(color=plotting.COLOURS[0], line_color="white", tools=["hover"])
    * hv.VLine(0).opts(color=plotting.COLOURS[1], line_dash="dashed"),
    f"Endemic states of {DRAWS:,} draws: stable left of the line",
    xlim=(1.05 * edges[0], max(edges[-1], 0) - 0.05 * edges[0]),
)
ef.plot(margin, RESULTS / "conjecture.html")
print(f"\nThe results are in {RESULTS}/; open conjecture.html and drivers.html there.")
