"""What does a maturation delay do to the stability of endemic HIV?

In `hiv_delayed` only those who have survived to maturity can be infected or vaccinated. The
published analysis finds endemic states that are unstable without the delay, and concludes that the
delay stabilises them. Here the rightmost root is followed from no delay to a mean of ten years.
Those states are stable to begin with; a long delay slows the return to them, and a fixed lag
without deaths on the way destabilises.

Run it with `python studies/hiv_delay.py`. It writes to results/hiv_delay/.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe_bifurcation import continuation
from epiframe_stability import equilibria

RESULTS = Path("results/hiv_delay")
RESULTS.mkdir(parents=True, exist_ok=True)
ENDEMIC = {"infected": (1e-6, None)}
CASES = {
    "defaults": {},
    "c = 2600, b = 25": {"c": 2600, "b": 25},
    "c = 3000, b = 25, φ = 1.8": {"c": 3000, "b": 25, "phi": 1.8},
}
SHOWN = [0, 0.1, 0.2, 1, 2, 10]
taus = np.union1d(SHOWN, np.geomspace(0.003, 9, 60))


def rightmost(stages, **params):
    model = ef.model("hiv_delayed", stages=stages, **params)
    return equilibria(model, within=ENDEMIC, over={"tau": taus}).isel(equilibrium=0, mode=0)


def text(root):
    wave = abs(float(root.eigenvalue_imag))
    return f"{root.eigenvalue_real:.7f}" + (f" ± {wave:.7f}i" if wave else "")


one_stage = {name: rightmost(1, **params) for name, params in CASES.items()}
two_stages = rightmost(2)
stacked = xr.concat(one_stage.values(), xr.DataArray(list(CASES), dims="case"))
stacked.case.attrs["long_name"] = "parameters"
ef.save(stacked, RESULTS / "one_stage.nc")
ef.save(two_stages, RESULTS / "two_stages.nc")

print(f"{'without delay':<28}{'rightmost root':<17}{'computed':<11}published")
for name in list(CASES)[1:]:
    root = one_stage[name].sel(tau=0)
    print(f"{name:<28}{text(root):<17}{'stable' if root.stable else 'unstable':<11}unstable")

print(f"\n{'τ, years':<10}{'rightmost root, 1 stage':<28}2 stages")
for tau in SHOWN:
    print(f"{tau:<10}{text(one_stage['defaults'].sel(tau=tau)):<28}{text(two_stages.sel(tau=tau))}")

# A fixed lag, with no deaths before maturity (μ = b), so that the endemic state stays where it is.
fixed = ef.model("hiv_delayed", stages=None, mu=23, tau=0.01)
branch = continuation(fixed, "tau", (0.003, 0.1), within=ENDEMIC, seeds=[0.01])
ef.save(branch, RESULTS / "fixed_lag.nc")
hopf = branch.isel(point=int(np.argmax(branch.bifurcation.values == "hopf")))
print(
    f"\nWith a fixed lag and μ = b it turns unstable at τ = {hopf.tau:.10f} years, "
    f"with ω = {hopf.frequency:.7f} a year."
)

paths = ef.simulate(ef.model("hiv_delayed"), np.linspace(0, 20, 801), over={"tau": [0, 0.1, 1]})
ef.save(paths, RESULTS / "paths.nc")

delayed = {f"{name}, 1 stage": roots for name, roots in one_stage.items()}
delayed["defaults, 2 stages"] = two_stages
curves = [
    roots.eigenvalue_real.isel(tau=slice(1, None)).assign_attrs(long_name=name)
    for name, roots in delayed.items()
]
branch = branch.swap_dims(point="tau").sortby("tau")
growth = "rightmost root, real part (1/year)"
figure = (
    plotting.lines(
        curves,
        curves[0].tau,
        "With stages the endemic state stays stable",
        ylabel=growth,
        logx=True,
    )
    + plotting.lines(
        [branch.eigenvalue_real.isel(mode=0)],
        branch.tau,
        "With a fixed lag and no deaths before maturity it does not",
        ylabel=growth,
    )
    + plotting.lines(
        [
            paths.infected.sel(tau=tau).assign_attrs(long_name=f"τ = {tau:g}")
            for tau in paths.tau.values
        ],
        paths.time,
        "The approach to the endemic state, with 1 stage",
        ylabel="infected (share)",
    )
)
ef.plot(figure.opts(shared_axes=False).cols(1), RESULTS / "hiv_delay.html")
print(f"\nThe results are in {RESULTS}/; open hiv_delay.html there.")
