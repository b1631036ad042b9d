"""What is fitted of each observed column, and its noise, checked against what that can give."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import read_bounds
from epiframe_inference._evidence._data import Observations
from epiframe_inference._evidence._noise import DISPERSION_RANGE, NOISES, Array, Noise, sigma_floor
from epiframe_inference._evidence._prior import Prior, is_prior

_LONG_FIRST_INTERVAL = 1.5  # times the longest other; calendar months differ by far less
_SKIPPED = 1.5  # times the usual interval: more than months differ by
_CORRECTION = 3  # times the upper quartile of such steps: about five deviations
_WIDEST_NOISE = 10  # times the largest value
# 1/√k is half-normal, which leans to Poisson's noise (Simpson and others, Stat. Sci. 32, 2017).
_DISPERSION_PRIOR = "levy()"


class Series(NamedTuple):
    """Observations that share a noise and its parameter."""

    name: str
    own: slice
    """Which of the observed columns they are."""
    cells: np.ndarray
    """Their places in an array of column by row, made flat."""
    seen: Array
    spans: Array
    noise: Noise
    spread: float | None
    """The noise parameter, or None if it is to be estimated."""
    prior: Prior | None = None

    @property
    def estimates_spread(self) -> bool:
        """Whether the noise has a parameter that the data must give."""
        return self.noise.spread is not None and self.spread is None

    def spread_prior(self) -> Prior:
        if self.prior is not None:
            return self.prior
        if self.noise.counts:
            return Prior.read("dispersion", _DISPERSION_PRIOR, DISPERSION_RANGE)
        widest = _WIDEST_NOISE * (np.abs(self.seen).max() or 1.0)
        text = f"loguniform({sigma_floor(self.seen):.3g}, {widest:.3g})"
        return Prior.read("noise_sd", text, (0, np.inf))


class Compared(NamedTuple):
    """What is compared with the model, by column and row."""

    values: Array
    """With NaN in the gaps. Of running totals, their increments."""
    since: np.ndarray
    """The place in the clock whose value is taken from the row's, or -1."""
    spans: Array
    running: np.ndarray
    """Which columns are running totals."""
    series: list[Series]


class Noises(NamedTuple):
    """The user's options."""

    noise: Any
    cumulative: Any
    spreads: dict[str, Any]
    priors: bool


def compare(seen: Observations, incident: list[bool], options: Noises) -> Compared:
    """Each column as it is fitted, with its noise."""
    sources = list(dict.fromkeys(seen.sources))
    kinds = _by_column("noise", options.noise, sources, "normal")
    for kind in kinds.values():
        if not isinstance(kind, str) or kind not in NOISES:
            raise ef.InputError.unknown("noise", kind, NOISES)
    spreads = _spreads(options, kinds)
    running = np.isin(seen.sources, _running(options.cumulative, sources))
    values = seen.values.copy()
    rows = np.arange(len(seen.times)) + len(seen.clock) - len(seen.times)
    since = np.where(np.array(incident)[:, None], np.maximum(rows - 1, 0), -1)
    spans = np.ones(values.shape)
    for index, source in enumerate(seen.sources):
        if counts := NOISES[kinds[source]].counts:
            _require_counts(seen, index, kinds[source])
        if running[index]:
            values[index], spans[index] = _increments(seen, index, counts)
            since[index] = np.maximum(rows - spans[index], 0)
        elif incident[index]:
            values[index] = _since_row_before(seen, index)
            _check_spacing(seen, index)
    series = []
    for name, own in _sharing(seen, kinds):
        cells = np.flatnonzero(~np.isnan(values[own])) + own.start * len(rows)
        if not len(cells):
            raise ef.InputError(f"The column {name!r} has no values to fit.")
        source = seen.sources[own.start]
        noise = NOISES[kinds[source]]
        series.append(
            Series(name, own, cells, values.flat[cells], spans.flat[cells], noise, *spreads[source])
        )
    return Compared(values, since, spans, running, series)


def _sharing(seen: Observations, kinds: dict[str, str]) -> list[tuple[str, slice]]:
    """The elements of a column share a dispersion, but not a deviation, which has their size."""
    found = []
    for source, kind in kinds.items():
        places = [index for index, own in enumerate(seen.sources) if own == source]
        if NOISES[kind].counts:
            found.append((str(source), slice(places[0], places[-1] + 1)))
        else:
            found += [(seen.columns[index], slice(index, index + 1)) for index in places]
    return found


def _by_column(
    option: str, value: object, columns: list[str], default: Any = None
) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(columns, value)
    for name in value.keys() - set(columns):
        raise ef.InputError.unknown(f"column in `{option}`", name, columns)
    return {name: value.get(name, default) for name in columns}


def _spreads(options: Noises, kinds: dict[str, str]) -> dict[str, tuple[Any, Prior | None]]:
    """For each column, its noise's parameter or the prior of that, if either is given."""
    found: dict[str, tuple[Any, Prior | None]] = dict.fromkeys(kinds, (None, None))
    for option, given in options.spreads.items():
        used = False
        for column, value in _by_column(option, given, list(kinds)).items():
            if value is not None:
                spread = _spread(option, value, options.priors)
                if NOISES[kinds[column]].spread == option:
                    found[column] = spread
                    used = True
        if given is not None and not used:
            raise ef.InputError(
                f"`{option}` is no parameter of noise={options.noise!r}. Leave it out."
            )
    return found


def _spread(option: str, value: Any, priors: bool) -> tuple[Any, Prior | None]:
    limits = DISPERSION_RANGE if option == "dispersion" else (0, np.inf)
    if priors and is_prior(value):
        return None, Prior.read(f"`{option}`", value, limits)
    if priors and isinstance(value, list | tuple):
        remedy = "Give finite bounds with 0 <= low < high."
        low, high = read_bounds(f"The bounds of `{option}`", value, remedy=remedy).tolist()
        if low < 0 or max(low, limits[0]) >= min(high, limits[1]):
            raise ef.InputError(f"`{option}` is {value!r}. {remedy}")
        return None, Prior.uniform(max(low, limits[0]), min(high, limits[1]))
    if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise ef.InputError(f"`{option}` must be a positive number, but is {value!r:.80}.")
    return value, None


def _running(cumulative: Any, columns: list[str]) -> list[str]:
    if isinstance(cumulative, bool):
        return columns * cumulative
    names = (
        [cumulative] if isinstance(cumulative, str) else () if cumulative is None else cumulative
    )
    if not isinstance(names, list | tuple | set | np.ndarray):
        raise ef.InputError(f"`cumulative` must list columns, but is {cumulative!r:.80}.")
    for name in (name for name in names if name not in columns):
        raise ef.InputError.unknown("column in `cumulative`", name, columns)
    return list(names)


def _increments(seen: Observations, column: int, counts: bool) -> tuple[Array, Array]:
    """The growth of a running total since its last value, and the rows that this covers."""
    totals = seen.values[column]
    rows = np.flatnonzero(~np.isnan(totals))
    growth = np.diff(totals[rows])
    # Normal noise makes some increments negative; their steps from row to row show its size.
    noise = 0 if counts or len(growth) < 3 else np.quantile(np.abs(np.diff(growth)), 0.75)
    if (falls := growth < -_CORRECTION * noise).any():
        if falls.mean() > 1 / 3:
            raise ef.InputError(
                f"The column {seen.columns[column]!r} falls in {falls.sum()} of {len(falls)} rows, "
                "so it is no running total. Leave it out of `cumulative`."
            )
        # The fault may be this row's, and undone by the next; or the last row's, and undone here.
        growth[np.convolve(falls, [1, 1, 1])[1:-1] > 0] = np.nan
        ef.warn(
            f"{seen.at(column, rows[1 + falls.argmax()])}, which is less than the total before. "
            f"Such corrections ({falls.sum()} in all) are left out, with the rows beside them."
        )
    values = np.full(len(totals), np.nan)
    spans = np.ones(len(totals))
    values[rows[1:]] = growth
    spans[rows[1:]] = np.diff(rows)
    return values, spans


def _require_counts(seen: Observations, column: int, noise: str) -> None:
    values = seen.values[column]
    if (values < 0).any():
        raise ef.InputError(
            f"{seen.at(column, int(np.argmax(values < 0)))}, but noise={noise!r} needs counts, "
            "which are not negative. Correct it, leave a gap, or use noise='normal'."
        )
    if (broken := values % 1 > 0).any():
        ef.warn(
            f"{seen.at(column, int(np.argmax(broken)))}, but noise={noise!r} is for whole counts. "
            "If these are rates or shares, the intervals are wrong: use noise='normal'."
        )


def _since_row_before(seen: Observations, column: int) -> Array:
    """A flow's counts. The first row has no row before it, and counts from the start."""
    values = seen.values[column].copy()
    steps = np.diff(seen.clock).astype(float)
    if seen.times[0] == seen.start:
        if abs(values[0]) > 0:
            ef.warn(
                f"{seen.at(column, 0)}, which is the start, so that count has no interval and "
                "is left out. To use it, give a `start` one row earlier."
            )
        values[0] = np.nan
    elif values[0] > 0 and len(steps) > 1 and steps[0] > _LONG_FIRST_INTERVAL * steps[1:].max():
        ef.warn(
            f"{seen.at(column, 0)}, which is taken as the count since `start`: a longer time "
            "than any other row covers. If it is not, add an empty row where its interval begins."
        )
    return values


def _check_spacing(seen: Observations, column: int) -> None:
    """A row left out of a regular series makes the next count cover its time too."""
    steps = np.diff(seen.times).astype(float)
    if len(steps) < 3:
        return
    longer = steps > _SKIPPED * np.median(steps)
    if longer.mean() > 1 / 3:  # The series has no regular interval.
        return
    if len(rows := np.flatnonzero(longer & ~np.isnan(seen.values[column, 1:]))):
        ef.warn(
            f"{seen.at(column, rows[0] + 1)}, which is taken as the count over "
            f"{steps[rows[0]] / np.median(steps):.3g} times the usual interval, since the row "
            "before. If rows are missing there, add them with empty cells."
        )
