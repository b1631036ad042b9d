"""The analysis `continuation`: all branches of equilibria in one parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import whole_number

from . import _plots
from ._arclength import Branch
from ._closed import disease_free_branch
from ._diagram import diagram
from ._inputs import read_ranges, read_seeds
from ._setup import Setup, small_algebra
from ._steady import Equilibria
from ._table import SteadyTable, leading_quantities


@ef.Analysis(plot=_plots.diagram, rows="point", features=("lags", "chains"))
@small_algebra()
def continuation(
    model: ef.Model,
    param: str,
    bounds: tuple[float, float],
    *,
    within: Mapping[str, tuple[float | None, float | None]] | None = None,
    seeds: int | Sequence[float] = 52,
    max_points: int = 5000,
) -> xr.Dataset:
    """The bifurcation diagram of a model's equilibria as one parameter varies.

    Args:
        model: A model with constant parameters. It may have delays of either kind.
        param: The parameter, or one element of an array such as `stay_A`.
        bounds: Its range, as (lower, upper).
        within: Ranges of states to keep to, in place of the bounds that the model declares.
        seeds: At how many evenly spaced values of the parameter to search for equilibria, or the
            values themselves. The default is less than 2% of the range apart.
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
    sizes = [len(branch.points) for branch in branches]
    table.add("branch", np.repeat(np.arange(len(branches)), sizes), "branch")
    table.add("stable", table.fact("stable"), "asymptotically stable")
    table.add_steady_states()
    table.add_modes("eigenvalue", "roots", "1/{time}")
    return table.finish(leading_quantities(model.system, whole=True), setup.field.scale)
