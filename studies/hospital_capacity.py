"""From which states of an epidemic can distancing still keep the hospitals from overflowing?

The model is `sir` with β = 0.5 and γ = 0.2. Distancing cuts β by up to a fifth, and the hospitals
cope while at most a tenth of the people are infectious. Under full distancing I + S - s·ln S is
constant, with s = γ/(0.8β), so the kernel has a closed form to compare with. This study computes
the kernel by two schemes, and then lets its least-effort policy steer an outbreak. It also
finds the policy with the least distancing in all, and the kernel if β may be up to a tenth higher.
"""

from pathlib import Path

import holoviews as hv
import numpy as np

import epiframe as ef
from epiframe import plotting
from epiframe_control import policy as schedules
from epiframe_viability import policy

out = Path("results/hospital_capacity")
out.mkdir(parents=True, exist_ok=True)
BETA, LEAST_BETA, GAMMA, CAP = 0.5, 0.4, 0.2, 0.1

model = ef.model("sir", beta=BETA, gamma=GAMMA)
question = {
    "grid": {"S": np.linspace(0, 1, 101), "I": np.linspace(0, 0.121, 101)},
    "controls": {"beta": (LEAST_BETA, BETA)},
    "caps": {"I": CAP},
}


def most_infectious(S, beta=LEAST_BETA):
    """The closed form of the kernel's edge."""
    s = GAMMA / beta
    beyond = np.maximum(S, s)
    return CAP - (beyond - s - s * np.log(beyond / s))


area = np.maximum(most_infectious((np.arange(100_000) + 0.5) / 100_000), 0).mean()
print(f"{'scheme':18}{'area':>10}{'closed form':>13}{'nodes wrong':>13}{'policy safe':>13}")
kernels = {}
for scheme in ("semi_lagrangian", "weno5"):
    kernel = kernels[scheme] = ef.analyse("viability", model, scheme=scheme, **question)
    ef.save(kernel, out / f"kernel_{scheme}.nc")
    exact = (kernel.I == 0) | (most_infectious(kernel.S) >= kernel.I)
    print(
        f"{scheme:18}{kernel.volume.item():10.6f}{area:13.6f}"
        f"{(kernel.viable != exact).sum().item():13}{kernel.safe_share.item():13.1%}"
    )

kernel, days = kernels["semi_lagrangian"], np.linspace(0, 120, 1201)
outbreak = model.with_initial(S=0.8, I=0.005, R=0.195)
cheapest = ef.analyse(
    "optimal_control",
    outbreak,
    time=days[::5],
    controls=question["controls"],
    cost=f"{BETA} - beta",
    caps=question["caps"],
)
ef.save(cheapest, out / "least_cost.nc")
runs = {
    "no distancing": ef.simulate(outbreak, days),
    "least effort": ef.simulate(outbreak.with_params(**policy(kernel)), days),
    "least cost": ef.simulate(outbreak.with_params(**schedules(cheapest)), days),
    "full distancing": ef.simulate(outbreak.with_params(beta=LEAST_BETA), days),
}
steered = runs["least effort"]
ef.save(steered, out / "least_effort.nc")
print(f"\n{'from S = 0.8, I = 0.005':26}{'peak of I':>10}{'days of full distancing':>26}")
for name, run in runs.items():
    beta = run.beta.values if "beta" in run else BETA if name == "no distancing" else LEAST_BETA
    effort = np.mean(BETA - beta) / (BETA - LEAST_BETA) * days[-1]
    print(f"{name:26}{run.I.max().item():10.4f}{effort:26.2f}")
acting = steered.time[steered.beta < BETA]
print(f"Least effort acts only from day {acting[0].item():.1f} to day {acting[-1].item():.1f}.")

uncertain = ef.Model(
    "sir with uncertain transmission",
    {"S": ef.State(long_name="susceptible"), "I": ef.State(long_name="infectious")},
    {"beta": BETA, "surge": 1.0},
    flows=[ef.Flow("S", "I", "surge*beta*S*I"), ef.Flow("I", None, f"{GAMMA}*I")],
)
robust = ef.analyse("viability", uncertain, disturbances={"surge": (0.9, 1.1)}, **question)
ef.save(robust, out / "kernel_uncertain.nc")
shares = (np.arange(100_000) + 0.5) / 100_000
print(
    f"\nWith β uncertain by a tenth, the area is {robust.volume.item():.6f}; the closed form at "
    f"the highest β gives {np.maximum(most_infectious(shares, 1.1 * LEAST_BETA), 0).mean():.6f}."
)

# The map is blue and orange, so the paths on it take other colours.
colours = dict(zip(runs, ("#CC79A7", "#000000", "#E69F00", "#009E73"), strict=True))
plane = ef.plot(kernel)
course = hv.HLine(CAP, kdims=["time (day)", "share infectious"])
course = course.opts(color="grey", line_dash="dashed", line_width=1)
for name, run in runs.items():
    looks = {"color": colours[name], "line_width": 2, "tools": ["hover"]}
    plane *= hv.Curve((run.S, run.I), "S", "I", label=name).opts(**looks)
    course *= hv.Curve((days, run.I), "time (day)", "share infectious", label=name).opts(**looks)
size = {"frame_width": 420, "frame_height": 300}
panels = [
    plotting.style(
        plane, "States that can be kept under the cap (blue)", show_legend=False, ylim=(0, 0.121)
    ),
    plotting.style(course, "Four responses, and the cap (dashed)", legend_position="top_right"),
    plotting.lines(
        [runs[name].beta.assign_attrs(long_name=name) for name in ("least effort", "least cost")],
        steered.time,
        "Two policies for β",
        legend_position="bottom_right",
    ),
    plotting.style(
        ef.plot(robust), "The same states, with β uncertain by a tenth", show_legend=False
    ),
]
figure = hv.Layout([panel.opts(**size) for panel in panels]).opts(shared_axes=False).cols(2)
ef.plot(figure, out / "hospital_capacity.html")
