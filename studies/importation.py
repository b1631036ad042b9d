"""How many imported cases does it take to start an outbreak?

While the susceptible are hardly used up, the first cases are a branching process. For SIR it dies
out with the chance (1/R0)^n from n cases (Whittle, Biometrika 42, 1955). With hosts and vectors, a
case must pass through both, and an imported mosquito is not worth an imported person. Simulation
checks both, in populations small enough that the approximation could fail.

Run it with `python studies/importation.py`. It writes to results/importation/.
"""

from pathlib import Path

import holoviews as hv
import numpy as np

import epiframe as ef
from epiframe import plotting

hv.extension("bokeh")
RESULTS = Path("results/importation")
RESULTS.mkdir(parents=True, exist_ok=True)
IMPORTED = np.arange(1, 11)
RUNS = 10_000
PEOPLE = 5000
MAJOR = 500  # cases; the two humps of the final size lie well to either side

sir = ef.model("sir", N=PEOPLE, beta=0.3, gamma=0.2).with_initial(S=PEOPLE, I=1)
vectors = ef.Model(
    "hosts and vectors",
    ["S", "I", "M", "V"],
    {"bites": 0.25, "N": PEOPLE, "mosquitoes": 2 * PEOPLE},
    flows=[
        ef.Flow("S", "I", "0.5*bites*V*S/N"),
        ef.Flow("I", None, "I/7"),
        ef.Flow("M", "V", "0.5*bites*M*I/N"),
        ef.Flow("V", "M", "V/10"),  # One dies, and one without infection is born.
    ],
    infected=["I", "V"],
    initial={"S": "N", "M": "mosquitoes"},
)
cases = {
    "SIR, imported people": (sir, "initial_I"),
    "hosts and vectors, imported people": (vectors, "initial_I"),
    "hosts and vectors, imported mosquitoes": (vectors, "initial_V"),
}

print(f"The chance of a major outbreak: by the branching process, and in {RUNS:,} runs")
print(
    f"{'':<40}{'R0':<6}"
    + "".join(f"{f'{n} imported':<16}" for n in IMPORTED[[0, 2, 9]])
    + "largest gap"
)
layers = []
for k, (name, (model, start)) in enumerate(cases.items()):
    theory = ef.analyse("extinction", model, over={start: IMPORTED})
    runs = ef.analyse("outbreak", model, over={start: IMPORTED}, runs=RUNS)
    predicted = 1 - theory.probability.values
    seen = (runs.new_I > MAJOR).mean("run").values
    pairs = "".join(f"{f'{predicted[n]:.3f}, {seen[n]:.3f}':<16}" for n in (0, 2, 9))
    gap = np.abs(predicted - seen).max()
    print(f"{name:<40}{theory.reproduction_number[0]:<6.2f}{pairs}{gap:.3f}")
    ef.save(theory, RESULTS / f"extinction_{k}.nc")
    ef.save(runs, RESULTS / f"outbreaks_{k}.nc")
    axes = "imported cases", "chance of a major outbreak"
    colour = plotting.COLOURS[k]
    layers.append(
        hv.Curve((IMPORTED, predicted), *axes, label=name).opts(color=colour, tools=["hover"])
    )
    layers.append(hv.Scatter((IMPORTED, seen), *axes, label=name).opts(color=colour, size=7))

title = "Branching process (lines) and simulation (dots)"
chances = plotting.style(
    hv.Overlay(layers), title, ylim=(0, 1.02), legend_position="bottom_right", padding=0.03
)
three = sir.with_initial(S=PEOPLE, I=3)
paths = ef.plot(ef.simulate(three, np.arange(201), runs=2000)[["I"]])
sizes = ef.plot(ef.analyse("outbreak", three, runs=RUNS)[["final_size"]])
ef.plot((chances + paths + sizes).opts(shared_axes=False).cols(1), RESULTS / "importation.html")
print(f"\nThe results are in {RESULTS}/; open importation.html there.")
