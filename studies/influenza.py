"""How contagious was influenza in two closed communities?

The SIR model is fitted to two outbreaks. At an English boarding school in January 1978 the boys in
bed were counted each day (British Medical Journal, 4 March 1978), which gives both the transmission
rate β and the recovery rate γ. Of the epidemic at Yale in 1982 only the share still susceptible
before and after is known, which gives β once γ is assumed.

Run it with `python studies/influenza.py`. It writes to results/influenza/.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe_inference import fit, fitted

TABLE = Path(__file__).parent / "data" / "boarding_school.csv"
RESULTS = Path("results/influenza")
RESULTS.mkdir(parents=True, exist_ok=True)


def with_interval(result, name):
    row = result.sel(parameter=name)
    return f"{row.estimate:.6f} ({row.lower:.4f} to {row.upper:.4f})"


# The boarding school. One of 763 boys is ill on 21 January, and those in bed stand for I.
school = ef.model("sir", N=763).with_initial(S=762, I=1)
counts = ef.read_table(TABLE)
counts["in_bed"].attrs["long_name"] = "boys in bed"
fits = {
    noise: fit(
        school,
        counts,
        observe={"in_bed": "I"},
        estimate={"beta": (0.1, 5), "gamma": (0.05, 2)},
        noise=noise,
        start="1978-01-21",
    )
    for noise in ("normal", "poisson", "negative_binomial")
}

print("Boarding school, 1978: rates per day, with 95% profile-likelihood intervals")
print(f"{'noise':<19}{'beta':<29}{'gamma':<29}{'R0':<6}AIC")
for noise, result in fits.items():
    beta, gamma = result.estimate.values
    rates = "".join(f"{with_interval(result, name):<29}" for name in ("beta", "gamma"))
    print(f"{noise:<19}{rates}{beta / gamma:<6.2f}{result.aic:.1f}")
    ef.save(result, RESULTS / f"school_fit_{noise}.nc")
print(f"Least squares, which is normal noise, leaves {fits['normal'].sum_of_squares:.2f}.")
print(
    f"Squared residuals are {fits['poisson'].overdispersion.item():.1f} times what Poisson noise "
    "allows, so its intervals are too narrow."
)

hours = np.arange("1978-01-21T00", "1978-02-08T00", 3, dtype="datetime64[h]")
school_path = ef.simulate(fitted(school, fits["normal"]), hours)
ef.save(school_path, RESULTS / "school.nc")

# Yale. The susceptible share fell from 0.911 to 0.513, and a case is infectious for three days.
# The final size is one observation, made when all is over. Its noise here is only its rounding:
# the survey's sampling error is not known, so no interval is given.
before, after, long_after = 0.911, 0.513, 365
campus = ef.model("sir", gamma=1 / 3).with_initial(S=before, I=1 - before)
yale_fit = fit(
    campus,
    xr.Dataset({"susceptible": ("time", [after])}, {"time": [long_after]}),
    observe={"susceptible": "S"},
    estimate={"beta": (0.05, 2)},
    start=0,
    noise_sd=0.0005,
    level=None,
)
yale = fitted(campus, yale_fit)
outbreak = ef.analyse("outbreak", yale)
yale_path = ef.simulate(yale, np.linspace(0, 40, 161))
for name, result in {"yale_fit": yale_fit, "yale_outbreak": outbreak, "yale": yale_path}.items():
    ef.save(result, RESULTS / f"{name}.nc")

print(f"\n{'Yale, 1982':<30}{'computed':<12}published")
for name, computed, published in [
    ("beta, per day", yale.params["beta"], ""),
    ("beta / gamma", yale.params["beta"] / yale.params["gamma"], 1.178),
    ("peak share infectious", outbreak.peak, ""),
    ("day of the peak", outbreak.peak_time, ""),
    ("final size", outbreak.final_size, f"{before - after:.3f}"),
    ("intensity", (1 - before + outbreak.final_size) / before, ""),
]:
    print(f"{name:<30}{float(computed):<12.6f}{published}")


def states(path, title, ylabel):
    return plotting.lines([path.S, path.I, path.R], path.time, title, ylabel=ylabel)


figure = (
    ef.plot(fits["normal"])
    + states(school_path, "Boarding school, 1978: the fitted epidemic", "boys")
    + states(yale_path, "Yale, 1982: the epidemic that has the observed final size", "share")
)
ef.plot(figure.opts(shared_axes=False).cols(1), RESULTS / "influenza.html")
print(f"\nThe results are in {RESULTS}/; open influenza.html there.")
