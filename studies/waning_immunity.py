"""Does the way in which immunity wanes decide whether epidemics recur?

In `sirs_waning` immunity lasts τ days on average. With one stage it ends at a constant rate, so
some lose it at once and some keep it for years. With more stages people lose it closer together,
and with a fixed lag all on the same day. The endemic level is nearly the same for every shape. Its
stability is not: the closer together people return, the better they feed the next wave.
For the fixed lag, the branch of cycles shows how large the waves become and how often they come.

Run it with `python studies/waning_immunity.py`. It writes to results/waning_immunity/.
"""

from pathlib import Path

import numpy as np

import epiframe as ef
from epiframe import plotting
from epiframe_bifurcation import continuation, cycles

RESULTS = Path("results/waning_immunity")
RESULTS.mkdir(parents=True, exist_ok=True)
SHAPES = {1: "1 stage", 3: "3 stages", 20: "20 stages", None: "fixed lag"}

waves, growth_rates = [], []
taus = np.geomspace(5, 1000, 200)
print(f"{'immunity':<12}{'endemic I':<12}{'I in year 3':<20}endemic state unstable for τ in days")
for stages, shape in SHAPES.items():
    model, name = ef.model("sirs_waning", stages=stages), shape.replace(" ", "_")
    path = ef.simulate(model, np.arange(3 * 365 + 1))
    branch = continuation(model, "tau", (5, 1000), within={"I": (1e-6, None)}, seeds=[60])
    ef.save(path, RESULTS / f"path_{name}.nc")
    ef.save(branch, RESULTS / f"branch_{name}.nc")

    branch = branch.swap_dims(point="tau").sortby("tau")
    # Only complex roots are waves. The real root -μ, of births and deaths, would hide them.
    growth = branch.eigenvalue_real.where(branch.eigenvalue_imag != 0).max("mode").interp(tau=taus)
    waves.append(path.I.assign_attrs(long_name=shape))
    growth_rates.append(growth.assign_attrs(long_name=shape))

    hopf = branch.tau.values[branch.bifurcation == "hopf"]
    if not len(hopf):
        unstable = "nowhere from 5 to 1000"
    else:
        unstable = f"{hopf[0]:.4f} to " + (
            f"{hopf[-1]:.4f}" if branch.stable[-1] else "beyond 1000"
        )
    late = path.I.sel(time=slice(2 * 365, None))
    swing = f"{late.min():.4f} to {late.max():.4f}"
    print(f"{shape:<12}{np.interp(60, branch.tau, branch.I):<12.4f}{swing:<20}{unstable}")
print("The endemic level and the range in year 3 are for τ = 60.")

model = ef.model("sirs_waning")
steady = continuation(model, "tau", (5, 200), within={"I": (1e-6, None)}, seeds=[60])
hopf = steady.isel(point=np.flatnonzero(steady.bifurcation == "hopf")[0])
orbits = cycles(model, hopf, "tau", (5, 200))
ef.save(orbits, RESULTS / "cycles_fixed_lag.nc")
print("\nUnder the fixed lag:")
for k in [*np.flatnonzero(orbits.bifurcation != ""), -1]:
    row = orbits.isel(point=k)
    print(
        f"τ = {row.tau.item():<10.4f}{row.bifurcation.item() or 'the last cycle':<16}period "
        f"{row.period.item():.3f} days, I from {row.I_min.item():.3g} to {row.I_max.item():.4f}"
    )
diagram = ef.plot(steady.assign_attrs(y_axis="I")) * ef.plot(orbits.assign_attrs(y_axis="I"))

figure = plotting.lines(
    waves, waves[0].time, "Immunity of 60 days on average", ylabel="infectious (share)"
) + plotting.lines(
    growth_rates,
    growth_rates[0].tau,
    "Growth of waves round the endemic state: above 0, they recur",
    ylabel="rightmost complex root, real part (1/day)",
    logx=True,
    ylim=(-0.04, 0.015),
)
figure += diagram.opts(title="Under the fixed lag: the endemic state, and the range of the waves")
figure += ef.plot(orbits.assign_attrs(y_axis="period"))
ef.plot(figure.opts(shared_axes=False).cols(1), RESULTS / "waning_immunity.html")
print(f"\nThe results are in {RESULTS}/; open waning_immunity.html there.")
