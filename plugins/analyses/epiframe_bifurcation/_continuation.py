"""The analysis `continuation`: all branches of equilibria in one parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import Steady, counted, map_runs, whole_number
from epiframe_stability import SparseStates

from . import _plots
from ._arclength import STALLED, Branch
from ._closed import disease_free_branch
from ._diagram import diagram
from ._inputs import read_ranges, read_seeds
from ._large import Tracer
from ._setup import Setup, small_algebra
from ._steady import Equilibria
from ._table import SteadyTable, Table, leading_quantities

USUAL_SEEDS = 52
# A model of more states takes the sparse methods, and by default fewer seeds.
MOST_DENSE = 64
FEW_SEEDS = 9
# Where those leave a doubt, the dense methods are still quick enough for this many.
MOST_THOROUGH = 120


@ef.Analysis(plot=_plots.diagram, rows="point", features=("lags", "chains"))
@small_algebra()
def continuation(
    model: ef.Model,
    param: str,
    bounds: tuple[float, float],
    *,
    within: Mapping[str, tuple[float | None, float | None]] | None = None,
    seeds: int | Sequence[float] = USUAL_SEEDS,
    max_points: int = 5000,
) -> xr.Dataset:
    """The bifurcation diagram of a model's equilibria as one parameter varies.

    Args:
        model: A model with constant parameters. It may have delays of either kind.
        param: The parameter, or one element of an array such as `stay_A`.
        bounds: Its range, as (lower, upper).
        within: Ranges of states to keep to, in place of the bounds that the model declares.
        seeds: At how many evenly spaced values of the parameter to search for equilibria, or the
            values themselves. The default is less than 2% of the range apart; for more than 64
            states, an eighth of it.
        max_points: The most steps along a branch in one direction.

    Returns:
        Along `point`: the parameter, the states and outputs, `branch`, `stable`, `bifurcation`,
        `frequency`, `lyapunov_coefficient`, `reproduction_number`, `converged`, `end_reason`, and
        the eigenvalues along `mode`.
    """
    model.system.params.index(param)
    ranges = read_ranges(model, {param: bounds}, "bounds")
    values = read_seeds(seeds, *ranges[:, 0])
    max_points = whole_number("`max_points`", max_points, 1)

    usual = np.ndim(seeds) == 0 and seeds == USUAL_SEEDS
    few = read_seeds(FEW_SEEDS, *ranges[:, 0]) if usual else values
    sparse = partial(_of_large_model, model, param, ranges, few, within, max_points)
    if (ds := SparseStates.first(model.system, MOST_DENSE, sparse)) is not None:
        return ds
    setup, starts = Setup.from_search(model, param, ranges, values, within)
    branches: list[Branch] = []
    if len(starts):
        problem = Equilibria(setup.field, setup.region, setup.spectrum)
        branches, unused = diagram(problem, starts, max_points)
    if not branches and (closed := disease_free_branch(setup)) is not None:
        return closed
    if not branches:
        raise ef.ComputeError(
            f"No equilibrium of {model.name!r} is isolated and regular for {param} from "
            f"{bounds[0]:g} to {bounds[1]:g}, so there is no branch to follow. `equilibria` "
            "shows what kind they are."
            + " For a closed epidemic, say which states are infected."
            * (not setup.has_r0()),
            "no_branch",
        )
    # A seed or two may fall on a special point, or on a bound where the model degenerates.
    if len({seed[-1] for seed in unused}) > max(2, len(values) // 20):
        ef.warn(
            f"Some equilibria keep a zero eigenvalue as {param} varies, as a continuum does. They "
            "are left out of the diagram; `equilibria` shows them."
        )

    table = SteadyTable(setup, branches)
    table.add_branches()
    table.add_steady_states()
    table.add_modes("eigenvalue", "roots", "1/{time}")
    known = "rightmost only" if "lags" in model.system.features else "all"
    shown = leading_quantities(model.system, whole=True)
    return table.finish(shown, setup.field.scale, eigenvalues=known)


def _of_large_model(
    model: ef.Model, param: str, ranges: np.ndarray, seeds: np.ndarray, within: Any, most: int
) -> xr.Dataset:
    system = model.system
    place = int(system.params.index(param))
    lower, upper = ranges[:, 0]
    # Totals that hold only at special values, such as a death rate of 0, are not imposed.
    theta = np.where(np.arange(len(model.theta)) == place, 0.38 * lower + 0.62 * upper, model.theta)
    states = SparseStates(model, theta, np.array(model.start(theta[None])[0]), within)
    states.require_idle_counters()
    tracer = Tracer(states, place, ranges[:, 0], most)
    states.require_fixed_weights(tracer.theta(0.81 * lower + 0.19 * upper))
    unsure = tracer.trace_all(seeds)
    branches = tracer.finished()
    stalled = any(STALLED in branch.reasons for branch in branches)
    if not branches or ((unsure or stalled) and system.states.size <= MOST_THOROUGH):
        raise SparseStates.Irregular("the branches are not simple")
    if unsure:
        ef.warn(
            "The model has several equilibria of one kind, and in so many states the search for "
            "them is short. Branches may be missing."
        )
    table = Table(model, [param], ranges, branches)
    thetas = np.array([tracer.theta(value) for value in table.params[:, 0]])
    checks = [states.check(p.u[:-1], theta) for p, theta in zip(table.points, thetas, strict=True)]
    table.flag(~np.array([check[1] for check in checks]), "the model's own rates do not vanish")
    y = np.array([check[0] for check in checks])
    numbers = np.full(len(y), np.nan)
    with suppress(ef.InputError):
        system.require_infections("R0")
        number = states.reproduction_numbers()
        distinct, places = np.unique(table.params[:, 0], return_inverse=True)
        numbers = np.array(
            [number(tracer.theta(x)) for x in counted(list(distinct), "values of R0")]
        )[places]
    outputs = np.empty((len(y), 0))
    if system.outputs.size:
        outputs = map_runs(Steady.outputs, [system.at_rest], [], [y, thetas])
    table.add_branches()
    table.add_rest(y, outputs, numbers)
    table.add_modes("eigenvalue", "roots", "1/{time}")
    known = "all" if table.fact("complete").all() else "rightmost only"
    return table.finish(leading_quantities(system, whole=True), tracer.typical, eigenvalues=known)
