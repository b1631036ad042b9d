"""Samples of parameter values, as Datasets for `over=`: SciPy's designs, scaled to ranges.

The designs: Sobol', USSR Computational Mathematics and Mathematical Physics (1967), and for Latin
hypercubes McKay, Beckman and Conover, Technometrics (1979).
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from epiframe._errors import InputError
from epiframe._numerics._arguments import MOST_VALUES, read_bounds, whole_number
from epiframe._numerics._memory import require_memory
from epiframe._process import filtering

_METHODS = ("sobol", "latin_hypercube", "lhs", "random")
# Draws are made this many at a time, so that a large sample needs no second copy of itself.
_DRAWS_AT_ONCE = 1 << 14
# Sobol points are multiples of 2^-30, and a distribution's quantile at 0 may be infinite.
_EDGE = 2.0**-40


def sample(ranges: Mapping[Any, Any], n: int, method: str = "sobol", seed: int = 0) -> xr.Dataset:
    """Draw `n` sets of values, along the dim `sample`.

    Args:
        ranges: For each parameter or `initial_<state>`, a pair `(low, high)` to draw from evenly,
            or a SciPy distribution such as `scipy.stats.loguniform(1e-4, 1)`. Names in a tuple,
            as in `{("q1", "q2"): (0.5, 0.6)}`, take the same value.
        n: The number of sets. A Sobol sample is most even when it is a power of two.
        method: `"sobol"` (scrambled), `"latin_hypercube"` (or `"lhs"`), or `"random"`.
        seed: Equal seeds give equal samples.
    """
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(
            f"`ranges` takes a mapping such as {{'beta': (0.2, 0.8)}}, but is {ranges!r:.80}."
        )
    n = whole_number("`n`", n, 1)
    seed = whole_number("`seed`", seed, 0)
    if method not in _METHODS:
        raise InputError.unknown("sampling method", method, _METHODS)
    columns = _columns(ranges)
    quantiles = [_quantile(key, given) for key, given in ranges.items()]
    require_memory(8.0 * n * len(columns), f"A sample of {n:,} sets", "Draw fewer.")
    whole_number("`n`", n, 1, MOST_VALUES)
    values = _unit_cube(method, n, len(ranges), seed)
    for row, quantile in zip(values, quantiles, strict=True):
        row[:] = quantile(row.clip(_EDGE, 1 - _EDGE))
    # Names that share a row get copies, so that writing to one leaves the other.
    shared = {k for k, key in enumerate(ranges) if isinstance(key, tuple)}
    return xr.Dataset(
        {name: ("sample", values[k].copy() if k in shared else values[k]) for name, k in columns},
        {"sample": ("sample", np.arange(n), {"long_name": "sample"})},
        {"method": method, "seed": seed} | _box(ranges, n),
    )


def _box(ranges: Mapping[Any, Any], n: int) -> dict[str, str]:
    """The attribute of a sample that fills a box evenly, from which a volume follows."""
    if any(not isinstance(key, str) or hasattr(x, "ppf") for key, x in ranges.items()):
        return {}
    ends = {key: np.asarray(x, float).tolist() for key, x in ranges.items()}
    return {"box": json.dumps({"n": n, "ranges": ends})}


def _columns(ranges: Mapping[Any, Any]) -> list[tuple[str, int]]:
    """Each name, with the position of its range."""
    columns: dict[str, int] = {}
    for position, key in enumerate(ranges):
        for name in key if isinstance(key, tuple) and key else (key,):
            if not isinstance(name, str):
                raise InputError(f"A key of `ranges` is a name or a tuple of names, not {key!r}.")
            if name in columns:
                raise InputError(f"`ranges` names {name!r} twice. Give it one range.")
            if name == "sample":
                raise InputError("`ranges` cannot hold 'sample', the name of the result's dim.")
            columns[name] = position
    return list(columns.items())


def _quantile(key: object, given: object) -> Callable[[np.ndarray], np.ndarray]:
    """The function from a share in (0, 1) to a value."""
    if quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        try:
            median = np.asarray(quantile(0.5), float)
        except TypeError:
            median = np.array(np.nan)
        if median.ndim or not np.isfinite(median):
            raise InputError(
                f"The distribution of {key!r} in `ranges` has no single median. Give it valid "
                "numbers, as in scipy.stats.loguniform(0.01, 1)."
            )
        return quantile  # type: ignore[no-any-return]
    remedy = (
        "Give (low, high) with low < high, or a SciPy distribution. "
        "Set a fixed value with with_params."
    )
    ends = read_bounds(f"The ends of the range of {key!r}", given, remedy=remedy)
    return lambda share: ends[0] + share * (ends[1] - ends[0])


def _unit_cube(method: str, n: int, columns: int, seed: int) -> np.ndarray:
    """Points in the unit cube, with a row for each of its dims."""
    from scipy.stats import qmc

    generator = np.random.default_rng(seed)
    if method == "random":
        return generator.random((columns, n))
    if method != "sobol":
        return np.ascontiguousarray(qmc.LatinHypercube(columns, rng=generator).random(n).T)
    engine = qmc.Sobol(columns, rng=generator)
    points = np.empty((columns, n))
    # SciPy warns of an `n` that is no power of 2, as the docstring does.
    with filtering("ignore", UserWarning, r"scipy\.stats|epiframe\._sweep\._sample"):
        for first in range(0, n, _DRAWS_AT_ONCE):
            part = points[:, first : first + _DRAWS_AT_ONCE]
            part[:] = engine.random(part.shape[1]).T
    return points
