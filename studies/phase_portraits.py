"""What does linearisation tell, and how far from the equilibrium?

The first system has five equilibria, whose eigenvalues give the whole portrait. Lotka–Volterra has
a centre, about which eigenvalues decide nothing: a first integral shows that its orbits close, and
the linearised orbits are right only near the centre.
"""

from pathlib import Path

import holoviews as hv
import jax.numpy as jnp
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe_stability import linearise

out = Path("results/phase_portraits")

five = ef.Model(
    "five equilibria",
    states=dict.fromkeys("xy", ef.State(bounds=(None, None))),
    rhs=lambda t, y, p: {
        "x": 2 * y.x - y.x**5 - y.x * y.y**4,
        "y": y.y - y.y**3 - y.x**2 * y.y,
    },
    initial={"x": 0.5, "y": 0.5},
)
steady = ef.analyse("equilibria", five)
by_hand = {"node": "2, 1", "saddle": "1, -2", "stable node": "1 - √2, -8"}
print(f"{'x':>10}{'y':>10}  {'kind':13}{'eigenvalues':24}by hand")
for k in steady.equilibrium:
    row = steady.sel(equilibrium=k)
    kind = "stable " * bool(row.stable) + row.kind.item()
    values = ", ".join(f"{value:.6g}" for value in row.eigenvalue_real.values)
    print(f"{row.x.item():10.6f}{row.y.item():10.6f}  {kind:13}{values:24}{by_hand[kind]}")
axis = np.linspace(-1.6, 1.6, 161)
plane = ef.analyse("phase_plane", five, grid={"x": axis, "y": axis})
ef.save(plane, out / "five_equilibria.nc")
ef.plot(plane, out / "five_equilibria.html")

model = ef.model("lotka_volterra")
steady = ef.analyse("equilibria", model)
centre = steady.isel(equilibrium=steady.kind == "centre")
period = 2 * np.pi / abs(centre.eigenvalue_imag).max().item()


def integral(t, y, p):
    prey, predators = y.prey, y.predators
    return p.c2 * prey - p.alpha * jnp.log(prey) + p.c1 * predators - p.beta * jnp.log(predators)


grid = dict.fromkeys(model.states, np.linspace(20, 260, 49))
check = ef.analyse("lyapunov", model, function=integral, grid=grid)
print(f"\nLotka–Volterra: a centre at ({centre.prey.item():g}, {centre.predators.item():g}).")
print(f"Small orbits take {period:.6f} days; by hand, 2π/√(αβ) = {2 * np.pi / 1.3**0.5:.6f}.")
print(f"The first integral is {'' if check.conserved else 'not '}conserved.")

starts = xr.Dataset(
    {"initial_prey": ("start", [101, 110, 160]), "initial_predators": ("start", [131, 140, 150])}
)
time = np.linspace(0, 2 * period, 401)
orbits = {
    "true": ef.simulate(model, time, over=starts),
    "linearised": ef.simulate(linearise(model, centre), time, over=starts),
}
panels = []
for k in range(starts.sizes["start"]):
    true, linear = (run.isel(start=k) for run in orbits.values())
    start = f"({true.prey[0].item():g}, {true.predators[0].item():g})"
    error = (abs(true.prey - linear.prey).max() / np.ptp(true.prey.values)).item()
    print(f"From {start}, the linearised prey are out by {error:.1%} of their range in two turns.")
    curves = [
        hv.Curve((run.prey, run.predators), "prey", "predators", label=name).opts(
            color=colour, line_dash=dash, line_width=2, tools=["hover"]
        )
        for run, name, colour, dash in zip(
            (true, linear), orbits, plotting.COLOURS, ("solid", "dashed"), strict=False
        )
    ]
    size = {"frame_width": 280, "frame_height": 280, "padding": 0.05, "legend_position": "bottom"}
    panels.append(plotting.style(hv.Overlay(curves), f"Lotka–Volterra from {start}", **size))
for name, run in orbits.items():
    ef.save(run, out / f"lotka_volterra_{name}.nc")
ef.plot(hv.Layout(panels).opts(shared_axes=False), out / "lotka_volterra.html")
