"""Repellent or insecticide: which keeps more outbreaks of malaria under a cap?

In `ross`, repellent cuts the bites that pass infection either way, and insecticide shortens the
mosquito's life. R0 is 1.42 with neither. To compare like with like, each lever is allowed just the
strength that brings R0 down to 1.05, and the cap is 20% of the people infected. This study computes
the kernel for each lever and for both, checks each against the comparison theorem, and maps the
kernel's area over the two strengths.
"""

from pathlib import Path

import holoviews as hv
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting

out = Path("results/ross_levers")
out.mkdir(parents=True, exist_ok=True)
CAP, TARGET = 0.2, 1.05

model = ef.model("ross")
grid = {"humans": np.linspace(0, 0.22, 89), "mosquitoes": np.linspace(0, 0.15, 89)}


def kernel_for(repellent, insecticide, **options):
    controls = {"repellent": (0, repellent), "insecticide": (0, insecticide)}
    return ef.analyse(
        "viability",
        model,
        grid=grid,
        controls=controls,
        caps={"humans": CAP},
        progress=False,
        **options,
    )


def r0(**levers):
    return ef.analyse("r0", model.with_params(**levers)).reproduction_number.item()


def strength(lever):
    """Where R0 = TARGET. R0 is proportional to the biting rate, so scale that and ask for 1."""
    slower = model.with_params(biting=model.params["biting"] / TARGET)
    return ef.analyse("threshold", slower, param=lever, bounds=(0, 1)).value.item()


repellent, insecticide = strength("repellent"), strength("insecticide")
choices = {"repellent": (repellent, 0), "insecticide": (0, insecticide)}
choices["both"] = (repellent, insecticide)

print(f"{'lever':13}{'repellent':>10}{'insecticide':>13}{'R0':>7}{'area':>10}{'exact area':>12}")
edges = []
for colour, (name, most) in zip(plotting.COLOURS, choices.items(), strict=False):
    kernel, exact = kernel_for(*most), kernel_for(*most, scheme="comparison")
    ef.save(kernel, out / f"{name}.nc")
    print(
        f"{name:13}{most[0]:10.4f}{most[1]:13.4f}{r0(repellent=most[0], insecticide=most[1]):7.3f}"
        f"{kernel.volume.item():10.6f}{exact.volume.item():12.6f}"
    )
    outline = ef.plot(kernel).Path.I
    edge = hv.Curve(outline.columns(), *outline.kdims, label=name)
    edges.append(edge.opts(color=colour, line_width=2, tools=["hover"]))

strengths = {"repellent": np.linspace(0, 0.8, 9), "insecticide": np.linspace(0, 0.12, 7)}
area = xr.DataArray(
    [
        [kernel_for(u, v, scheme="comparison").volume.item() for v in strengths["insecticide"]]
        for u in strengths["repellent"]
    ],
    strengths,
    name="area",
    attrs={"long_name": "area of the kernel"},
)
area.to_netcdf(out / "area.nc")

sides = [("repellent", "most repellent coverage"), ("insecticide", "most insecticide (1/day)")]
areas = hv.Image(area, sides).opts(
    cmap="viridis", colorbar=True, clabel="area of the kernel", tools=["hover"]
)
size = {"frame_width": 380, "frame_height": 320}
panels = [
    plotting.style(
        hv.Overlay(edges),
        "The kernels lie below these edges",
        xlim=(0, 0.22),
        ylim=(0, None),
        **size,
    ).opts(legend_position="top_right"),
    plotting.style(areas, "The kernel's area, by the strength of each lever", **size),
]
ef.plot(hv.Layout(panels).opts(shared_axes=False), out / "ross_levers.html")
