"""The three methods: each chooses the runs, and adds its indices to the result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import epiframe as ef
from epiframe_inference._sensitivity._differences import STEPS, Slope, slope
from epiframe_inference._sensitivity._estimate import Estimate
from epiframe_inference._sensitivity._prcc import fewest_draws, partial_rank_correlation
from epiframe_inference._sensitivity._runs import Runs
from epiframe_inference._sensitivity._sobol import crossed, sobol_indices

# Each run of a batch carries a value for every name in it, so many names go in several batches.
_NAMES_AT_ONCE = 64
# An elasticity less sure than this, or than this share of itself, is reported as doubtful.
_ELASTICITY_TOLERANCE = 1e-2
# Below this share of the ranks' variance, a monotone fit has missed much of what happens.
_MONOTONE = 0.5


def names_of(key: str | tuple[str, ...]) -> tuple[str, ...]:
    """The names that a key of `ranges` moves together."""
    return key if isinstance(key, tuple) else (key,)


def locate(model: ef.Model, name: str) -> tuple[Any, np.ndarray, str]:
    """The layout that holds an input, the model's values in it, and the input's name there."""
    layout, own = model.system.locate(name, "ranges")
    return layout, model.theta if layout is model.system.params else model.start(), own


def local(result: ef.Result, runs: Runs, model: ef.Model, names: Sequence[str]) -> None:
    """Elasticities at the model's own values, one element at a time."""
    inputs = {}
    for name in names:
        layout, values, own = locate(model, name)
        for k in layout.index(own).flat:
            element = name.removesuffix(own) + layout.names[k]
            inputs[element] = values[k], layout.lower[k], layout.upper[k]
    slopes: dict[str, Slope] = {}
    for group in _groups(model, list(inputs)):
        centre, found = _slopes(runs, {name: inputs[name] for name in group})
        slopes |= found
    values = np.array([value for value, _, _ in inputs.values()])
    derivative, error, smooth = map(np.array, zip(*map(slopes.__getitem__, inputs), strict=True))
    factor = values / centre if centre else np.full(len(values), np.nan)
    with np.errstate(invalid="ignore"):
        elasticity = derivative * factor + 0.0
        width = error * np.abs(factor)
    converged = smooth & (width <= _ELASTICITY_TOLERANCE * np.maximum(np.abs(elasticity), 1))
    if not centre:
        ef.warn("The result is 0 at the model's values, so it has no elasticity; see `derivative`.")
    elif not converged.all():
        ef.warn(
            f"The elasticity to {', '.join(np.array(list(inputs))[~converged])} is doubtful: the "
            "result jumps, has a corner or is noisy there. See its interval, and `converged`."
        )
    dims = _axis(result, list(inputs))
    _add(result, "elasticity", dims, Estimate.around(elasticity, width), "elasticity")
    _add(result, "derivative", dims, Estimate.around(derivative, error), "derivative")
    result.add("converged", dims, converged, "the derivative settled")
    result.add("value", [], centre, runs.labels["long_name"], runs.labels.get("units", ""))


def _groups(model: ef.Model, names: list[str]) -> Iterator[list[str]]:
    """Parameters go apart from the start, which may follow them only while it is not set."""
    for is_parameter in (True, False):
        kind = [name for name in names if (name in model.system.params) == is_parameter]
        yield from (kind[k : k + _NAMES_AT_ONCE] for k in range(0, len(kind), _NAMES_AT_ONCE))


def _slopes(runs: Runs, inputs: dict[str, tuple[Any, ...]]) -> tuple[float, dict[str, Slope]]:
    values, lower, upper = np.array(list(inputs.values())).T[..., None, None]
    scales = np.where(values != 0, np.abs(values), np.minimum(upper - lower, 1))
    moved = values + scales * np.array([STEPS, -STEPS])
    allowed = (lower <= moved) & (moved <= upper)
    owners = np.nonzero(allowed)[0]
    columns = {
        name: np.append(np.where(owners == k, moved[allowed], values[k, 0]), values[k, 0])
        for k, name in enumerate(inputs)
    }
    results = np.full(moved.shape, np.nan)
    *results[allowed], centre = runs(columns)
    if np.isnan(centre):
        raise ef.ComputeError(
            f"There is no result at the model's own values. {runs.account()} {runs.reason}".strip()
        )
    rows = zip(inputs, results[:, 0], results[:, 1], scales.ravel(), strict=True)
    return centre, {name: slope(centre, above, below, scale) for name, above, below, scale in rows}


def prcc(
    result: ef.Result, runs: Runs, ranges: Mapping[Any, Any], n: int, seed: int, confidence: float
) -> None:
    """Partial rank correlations on a Latin hypercube."""
    draws = ef.sample(ranges, n, "latin_hypercube", seed)
    if n < fewest_draws(len(ranges)):
        raise ef.InputError(
            f"n={n} is too few for {len(ranges)} ranges. Use at least "
            f"{fewest_draws(len(ranges))}, and some hundreds for useful intervals."
        )
    results = runs({str(name): column.values for name, column in draws.data_vars.items()})
    ok = np.isfinite(results)
    inputs = np.array([draws[names_of(key)[0]].values[ok] for key in ranges])
    _summarise(result, runs, results)
    estimate, p_value, explained = partial_rank_correlation(inputs, results[ok], confidence)
    if explained < _MONOTONE:
        ef.warn(
            f"Rank correlations explain only {explained:.0%} of the result, which does not rise or "
            "fall steadily with its inputs. A small one proves nothing here; use method='sobol'."
        )
    dims = _axis(result, list(ranges))
    _add(result, "prcc", dims, estimate, "partial rank correlation")
    result.add("p_value", dims, p_value, "p-value")
    result.add("r_squared", [], explained, "share of the ranks' variance explained")
    _check_defined(estimate, results)


def sobol(
    result: ef.Result, runs: Runs, ranges: Mapping[Any, Any], n: int, seed: int, confidence: float
) -> None:
    """First-order and total indices, from the two halves of one Sobol sequence."""
    ef.sample(ranges, 1, "sobol", seed)  # checks the ranges under their own names
    twice = {f"{half}{k}": given for half in "ab" for k, given in enumerate(ranges.values())}
    draws = ef.sample(twice, n, "sobol", seed)
    size = len(ranges)
    columns: dict[str, np.ndarray] = {}
    for k, key in enumerate(ranges):
        column = crossed(draws[f"a{k}"].values, draws[f"b{k}"].values, k, size)
        columns |= dict.fromkeys(names_of(key), column)
    results = runs(columns).reshape(size + 2, -1)
    _summarise(result, runs, results[:2])
    first, total, used = sobol_indices(results, confidence)
    dims = _axis(result, list(ranges))
    _add(result, "first_order", dims, first, "first-order Sobol index")
    _add(result, "total_order", dims, total, "total Sobol index")
    result.add("draws", dims, used, "draws whose runs all gave a result")
    _check_defined(total, results)


def _axis(result: ef.Result, keys: Sequence[Any]) -> list[str]:
    return [result.axis("parameter", ["=".join(names_of(key)) for key in keys], "parameter")]


def _add(result: ef.Result, name: str, dims: list[str], estimate: Estimate, title: str) -> None:
    result.add(name, dims, estimate.value, title)
    result.add(f"{name}_lower", dims, estimate.lower, f"{title}, lower end")
    result.add(f"{name}_upper", dims, estimate.upper, f"{title}, upper end")


def _summarise(result: ef.Result, runs: Runs, results: np.ndarray) -> None:
    if not np.isfinite(results).any():
        raise ef.ComputeError(f"No index can be computed. {runs.account()} {runs.reason}".strip())
    title = runs.labels["long_name"]
    units = runs.labels.get("units", "")
    result.add("mean", [], np.nanmean(results), f"mean of {title}", units)
    size = np.nanmax(np.abs(results)) or 1.0  # which keeps the squares in range
    deviation = size * np.nanstd(results / size)
    result.add("deviation", [], deviation, f"standard deviation of {title}", units)


def _check_defined(estimate: Estimate, results: np.ndarray) -> None:
    if np.nanmin(results) == np.nanmax(results):
        ef.warn(f"The result is {np.nanmin(results):g} in every run, so its indices are NaN.")
    elif np.isnan(estimate.value).any():
        ef.warn("Too few runs gave a result, or one that varies, so indices are NaN. Raise n.")
