"""Why did measles come every other year, and how far apart may vaccination pulses be?

Seasons. In the SEIR model of Aron and Schwartz (J. Theor. Biol. 110, 1984) the contact rate rises
and falls by the share `a` over the year. Left alone, measles would ring with a period a little over
two years. So weak seasons give a yearly wave, and stronger ones excite the two-yearly one.

Pulses. Shulgin, Stone and Agur (Bull. Math. Biol. 60, 1998) immunise a share of the susceptibles
every T years. Births refill them in between, and measles cannot invade while the periodic R0 is
below 1. Their model has a closed form for that, which is checked here.

Run it with `python studies/measles.py`. It writes to results/measles/.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe import plotting
from epiframe_bifurcation import cycles
from epiframe_stability import r0, threshold

RESULTS = Path("results/measles")
RESULTS.mkdir(parents=True, exist_ok=True)

seasonal = ef.Model(
    "measles",
    states={name: ef.State(units="share") for name in "SEI"},
    params={
        "beta": 1575,
        "a": ef.Param(0.05, long_name="strength of the seasons"),
        "sigma": 1 / 0.0279,
        "gamma": 100,
        "mu": 0.02,
    },
    flows=[
        ef.Flow(None, "S", lambda t, y, p: p.mu * (1 - y.S)),
        ef.Flow("S", "E", lambda t, y, p: p.beta * (1 + p.a * jnp.cos(2 * jnp.pi * t)) * y.S * y.I),
        ef.Flow("E", "I", lambda t, y, p: p.sigma * y.E),
        ef.Flow("E", None, lambda t, y, p: p.mu * y.E),
        ef.Flow("I", None, lambda t, y, p: (p.gamma + p.mu) * y.I),
    ],
    infected=["E", "I"],
    initial={"S": 0.06, "I": 1e-4},
    time_unit="year",
)

branches = [cycles(seasonal, param="a", bounds=(0, 0.35), period=1)]
while (
    len(branches) < 3
    and (rows := np.flatnonzero(branches[-1].bifurcation[1:] == "period_doubling")).size
):
    doubling = branches[-1].isel(point=1 + rows[0])
    print(f"The cycle of {doubling.period.item():g} years doubles at a = {doubling.a.item():.8f}.")
    branches.append(cycles(seasonal, doubling, "a", (0, 0.35), period=1))
for branch in branches:
    ef.save(branch, RESULTS / f"cycles_{branch.period[0].item():g}_years.nc")

years = np.linspace(200, 208, 801)
paths = ef.simulate(seasonal, np.r_[0, years], over={"a": [0.05, 0.2]}).sel(time=years)
waves = [paths.I.sel(a=a).assign_attrs(long_name=f"a = {a}") for a in paths.a.values]

pulsed = ef.Model(
    "pulses",
    states=["S", "I"],
    params={
        "beta": 1800,
        "gamma": 100,
        "mu": 0.02,
        "share": ef.Param(0.5, long_name="share of the susceptibles immunised in each pulse"),
        "T": ef.Param(2, long_name="gap between pulses", units="{time}"),
    },
    flows=[
        ef.Flow(None, "S", lambda t, y, p: p.mu * (1 - y.S)),
        ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
        ef.Flow("I", None, lambda t, y, p: (p.gamma + p.mu) * y.I),
    ],
    events=[ef.Event({"S": lambda t, y, p: (1 - p.share) * y.S}, every="T")],
    infected=["I"],
    initial={"S": 0.06, "I": 1e-4},
    time_unit="year",
)
gaps = threshold(pulsed, "T", (0.1, 10), over={"share": np.linspace(0.1, 1, 19)})
ef.save(gaps, RESULTS / "gaps.nc")

# R0 is β/(γ + μ) times the mean of S over the disease-free cycle.
births = 0.02 * gaps.value
mean = 1 - gaps.share * np.expm1(births) / (births * (gaps.share + np.expm1(births)))
error = abs(1800 / 100.02 * mean - 1).max().item()
print(f"\nWith half immunised every 2 years, R0 is {r0(pulsed).reproduction_number.item():.8f}.")
print(
    f"The longest safe gap is then {gaps.value.sel(share=0.5, method='nearest').item():.8f} years."
)
print(f"At each such gap the closed form gives R0 = 1 to {error:.0e}.")

envelopes = [ef.plot(branch.assign_attrs(y_axis="I")) for branch in branches]
route = envelopes[0]
for envelope in envelopes[1:]:
    route *= envelope
figure = (
    route.opts(title="The highest and lowest prevalence of each cycle")
    + plotting.lines(
        waves, paths.time, "Yearly and two-yearly epidemics", ylabel="infectious (share)"
    )
    + plotting.lines([gaps.value], gaps.share, "The longest safe gap between pulses")
)
ef.plot(figure.opts(shared_axes=False).cols(1), RESULTS / "measles.html")
print(f"\nThe results are in {RESULTS}/; open measles.html there.")
