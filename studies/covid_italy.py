"""How much did Italy's lockdown of March 2020 cut transmission, and could April be foreseen?

An SEIR model is fitted to the national reports of cases and deaths, 24 February to 5 April 2020.
Transmission falls along a straight line, from the eve of the national lockdown on 9 March to the
closing of most workplaces on 23 March. The two weeks that follow are left out, and forecast.

The table is as the Dipartimento della Protezione Civile published it, under CC BY 4.0, in
github.com/pcm-dpc/COVID-19 (dpc-covid19-ita-andamento-nazionale.csv), cut at 30 June 2020.
The stays of 3 and 4 days and the fatality of 1% are assumed, not estimated.

Run it with `python studies/covid_italy.py`. It writes to results/covid_italy/.
"""

from pathlib import Path

import holoviews as hv
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe_inference import forecast, posterior

TABLE = Path(__file__).parent / "data" / "italy_national_2020.csv"
RESULTS = Path("results/covid_italy")
RESULTS.mkdir(parents=True, exist_ok=True)
START, LOCKDOWN, CLOSURES = "2020-02-01", "2020-03-08", "2020-03-23"

# Those to be reported wait in Q. Those who will die pass through two stages, H and U.
model = ef.Model(
    "italy",
    ["S", "E", "I", "Q", "H", "U"],
    {
        "N": 60e6,
        "beta": 1.0,
        "before": ef.Param(1.0, bounds=(0, None), long_name="transmission before", units="1/day"),
        "after": ef.Param(0.2, bounds=(0, None), long_name="transmission after", units="1/day"),
        "first": ef.Param(100, bounds=(0, None), long_name="infectious on 1 February"),
        "found": ef.Param(0.1, bounds=(0, 1), long_name="share of infections reported"),
        "dying": ef.Param(
            8, bounds=(0, None), long_name="from the end of infectiousness to death", units="day"
        ),
    },
    flows=[
        ef.Flow("S", "E", "beta*S*I/N"),
        ef.Flow("E", "I", "E/3"),
        ef.Flow("I", None, "I/4"),
        ef.Flow(None, "Q", "found*E/3"),
        ef.Flow("Q", None, "Q/6", name="reports"),
        ef.Flow(None, "H", "0.01*I/4"),
        ef.Flow("H", "U", "2*H/dying"),
        ef.Flow("U", None, "2*U/dying", name="deaths"),
    ],
    infected=["E", "I"],
    initial={"S": "N", "E": "first", "I": "first"},
).with_params(
    beta=ef.Schedule({START: "before", LOCKDOWN: "before", CLOSURES: "after"}, linear=True)
)

table = ef.read_table(TABLE, columns=["totale_casi", "deceduti"])
table.totale_casi.attrs["long_name"] = "reported cases"
table.deceduti.attrs["long_name"] = "deaths"
known, held_out = (
    table.sel(time=slice("2020-04-05")),
    table.sel(time=slice("2020-04-06", "2020-04-19")),
)
result = posterior(
    model,
    known,
    observe={"totale_casi": "reports", "deceduti": "deaths"},
    cumulative=["totale_casi", "deceduti"],
    noise="negative_binomial",
    estimate={
        "before": "lognorm(0.5, scale=0.8)",
        "after": "lognorm(0.7, scale=0.3)",
        "first": "lognorm(2, scale=100)",
        "found": "beta(2, 8)",
        "dying": "lognorm(0.5, scale=8)",
    },
    start=START,
)
print(result.reset_coords()[["estimate", "lower", "upper", "r_hat", "ess"]].to_dataframe().round(3))

# The effective reproduction number, along the paths of 400 draws.
days = np.arange(START, "2020-04-20", dtype="datetime64[D]")
draws = result.reset_coords(drop=True).isel(draw=slice(None, None, 10))
draws = draws[["before", "after", "first", "found", "dying"]]
paths = ef.simulate(model, days, over=draws)
numbers = ef.analyse("r0", model, at=paths).reproduction_number
effective = numbers.quantile([0.025, 0.5, 0.975], ["chain", "draw"])
for day in ("2020-03-01", "2020-04-01"):
    low, median, high = effective.sel(time=day).values
    print(f"Effective reproduction number on {day}: {median:.2f} ({low:.2f} to {high:.2f})")
below = effective.time[(effective.sel(quantile=0.5) < 1).argmax("time")]
print(f"Its median falls below 1 on {below.dt.date.item()}.")

ahead = forecast(model, result, held_out.time)
print("\nThe two weeks that were left out, as added since 5 April")
print(
    f"{'':<16}{'reported':<10}{'forecast (90% interval)':<28}days inside the 50% and 90% intervals"
)
for name, seen in held_out.items():
    low, median, high = (
        ahead[name].sel(quantile=[0.05, 0.5, 0.95])[-1].values - known[name].values[-1]
    )
    inside = [
        int(((ahead[name].sel(quantile=a) <= seen) & (seen <= ahead[name].sel(quantile=b))).sum())
        for a, b in ((0.25, 0.75), (0.05, 0.95))
    ]
    interval = f"{median:,.0f} ({low:,.0f} to {high:,.0f})"
    added = float(seen[-1] - known[name][-1])
    print(f"{seen.long_name:<16}{added:<10,.0f}{interval:<28}{inside[0]} and {inside[1]} of 14")
for name, ds in {"posterior": result, "forecast": ahead}.items():
    ef.save(ds, RESULTS / f"{name}.nc")

fans = [
    fan * hv.Scatter((seen.time, seen), "x", "y", label="left out").opts(color="black", size=5)
    for fan, seen in zip(ef.plot(ahead), held_out.values(), strict=True)
]
fans = [
    plotting.style(fan, f"Forecast of {seen.long_name} from 5 April")
    for fan, seen in zip(fans, held_out.values(), strict=True)
]
band = xr.DataArray(effective, attrs={"long_name": "effective reproduction number"})
course = plotting.lines([band], effective.time, "Transmission under the lockdown")
figure = hv.Layout([*list(ef.plot(result))[:2], course, *fans])
ef.plot(figure.opts(shared_axes=False).cols(1), RESULTS / "covid_italy.html")
ef.plot(result, RESULTS / "posterior.html")
print(f"\nThe results are in {RESULTS}/; open covid_italy.html there.")
