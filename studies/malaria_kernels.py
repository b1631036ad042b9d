"""From which states can repellent keep malaria under its caps in two patches, and does travel help?

The model is `ross_macdonald`. Each of its three scenarios limits the repellent and caps the share
of people infected in each patch. The system is cooperative, so the comparison theorem gives the
exact kernel to check the general solver against. This study computes the kernel of each scenario,
and then scenario 1's volume as the residents of each patch spend more of their time in the other.
"""

from pathlib import Path

import numpy as np

import epiframe as ef
from epiframe import plotting

out = Path("results/malaria_kernels")
out.mkdir(parents=True, exist_ok=True)

# The most repellent, the caps, and a share of infected mosquitoes above any in the kernel.
SCENARIOS = {
    1: ([0.15, 0.3], [0.1, 0.14], 0.1),
    2: ([0.39, 0.12], [0.065, 0.12], 0.1),
    3: ([0.35, 0.3], [0.09, 0.09], 0.12),
}
STAY = [0.8, 0.85, 0.9, 0.95]


def kernel_for(scenario, nodes, params=None, **options):
    most, caps, mosquitoes = SCENARIOS[scenario]
    return ef.analyse(
        "viability",
        ef.model("ross_macdonald", scenario=scenario, **params or {}),
        grid={
            "humans_A": np.linspace(0, caps[0] + 0.01, nodes),
            "humans_B": np.linspace(0, caps[1] + 0.01, nodes),
            "mosquitoes": np.linspace(0, mosquitoes, nodes),
        },
        controls={"repellent": (0, most)},
        caps={"humans": caps},
        progress=False,
        **options,
    )


print(f"{'scenario':18}{'kernel':14}{'volume':>11}{'exact':>11}{'wrong':>8}{'policy safe':>13}")
for name, scenario, params in [
    ("1", 1, {}),
    ("2", 2, {}),
    ("3", 3, {}),
    ("3, stay_B = 0.92", 3, {"stay_B": 0.92}),
]:
    kernel = kernel_for(scenario, 25, params)
    exact = kernel_for(scenario, 25, params, scheme="comparison")
    wrong = (kernel.viable != exact.viable).sum() / exact.viable.sum()
    print(
        f"{name:18}{kernel.extent.item():14}{kernel.volume.item():11.3e}{exact.volume.item():11.3e}"
        f"{wrong.item():8.2%}{kernel.safe_share.item():13.1%}"
    )
    if not params:
        ef.save(kernel, out / f"scenario_{scenario}.nc")
        some = slice(None, None, 6)
        shown = kernel.isel(mosquitoes_A=some, mosquitoes_B=some)
        ef.plot(shown.assign_attrs(model=f"Scenario {name}"), out / f"scenario_{name}.html")

at_home = kernel_for(1, 25, {"stay": 1}).volume.item()
# The volume is measured below the cell size, so a coarser grid will do.
mobile = kernel_for(1, 15, over={"stay_A": STAY, "stay_B": STAY})[["volume"]]
mobile["gain"] = (mobile.volume / at_home).assign_attrs(long_name="volume over that with no travel")
ef.save(mobile, out / "mobility.nc")

print(f"\nScenario 1 with no travel has the volume {at_home:.3e}. With travel, times as much:")
print(mobile.gain.to_pandas().round(3))
print(
    f"Travel enlarges the kernel {mobile.gain.min().item():.2f} to {mobile.gain.max().item():.2f} "
    "times. Published: 3.43 to 3.58."
)
best = mobile.isel(mobile.gain.argmax(...))
stay = [best.stay_A.item(), best.stay_B.item()]
exact = [kernel_for(1, 15, {"stay": s}, scheme="comparison").volume.item() for s in (stay, 1)]
print(f"The comparison theorem gives {exact[0] / exact[1]:.2f} for the largest, at stay = {stay}.")

curves = [
    mobile.gain.sel(stay_A=s, drop=True).rename(f"{s}").assign_attrs(long_name=f"stay_A = {s}")
    for s in STAY
]
looks = {"ylabel": plotting.label(mobile.gain), "ylim": (1, 1.5)}
figure = plotting.lines(curves, mobile.stay_B, "Scenario 1: travel enlarges the kernel", **looks)
ef.plot(figure, out / "mobility.html")
