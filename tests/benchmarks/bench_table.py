"""`read_table` beside `pandas.read_csv`, on a million rows in each of several layouts.

pandas is told the separator and the decimal mark, and parses no dates; epiframe is told only which
rows make a series. Each time is the best of three, with the file in the page cache. The values are
compared with those that were written.
"""

import csv
import tempfile
import time
from pathlib import Path

import _processes
import numpy as np
import pandas as pd

import epiframe as ef

ROWS = 1_000_000
generator = np.random.default_rng(0)
cases = generator.poisson(200, ROWS)
rates = generator.lognormal(0, 2, ROWS)
hours = pd.date_range("1900-01-01", periods=ROWS, freq="h")
days = pd.date_range("2020-01-01", periods=1000)
places = [f"Place {k}" for k in range(1000)]
long = pd.DataFrame({"date": days.repeat(1000), "region": places * 1000, "cases": cases})
series = pd.DataFrame({"date": hours, "cases": cases, "rate": rates})
wide = pd.DataFrame(cases.reshape(1000, 1000).T, pd.Index(places, name="region"), days.date)
line_list = long.assign(id=[f"{k * 2654435761 % 2**32:08x}" for k in range(ROWS)], cases=cases // 4)
european = {"sep": ";", "decimal": ","}
by = {"by": "region"}

# The table, how it is written, the options of pandas and of epiframe, and the values.
CASES = {
    "one series of hours": (series, {}, {}, {}, cases),
    "numbered times": (
        series.assign(date=range(ROWS)).rename(columns={"date": "t"}),
        {},
        {},
        {},
        cases,
    ),
    "as 22.01.1978 08:00;3;0,4": (
        series,
        european | {"date_format": "%d.%m.%Y %H:%M"},
        european,
        {},
        cases,
    ),
    "long, by region": (long, {}, {}, by, cases),
    "long, all in quotes": (long, {"quoting": csv.QUOTE_ALL}, {}, by, cases),
    "dates across the header, a million cells": (wide.reset_index(), {}, {}, by, cases),
    "a line list": (
        line_list.rename(columns={"cases": "age"}),
        {},
        {},
        {"repeated": "count"},
        1000,
    ),
}


def best(function, *arguments, **options):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times), result


rows = []
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "table.csv"
    for name, (frame, written, theirs, ours, values) in CASES.items():
        frame.to_csv(path, index=False, **written)
        peer, _ = best(pd.read_csv, path, **theirs)
        own, table = best(ef.read_table, path, **ours)
        assert (next(iter(table.values())).values.ravel() == values).all()
        rows.append((name, own, peer, 10))
_processes.table(rows, "table", "epiframe", "pandas")
