"""The diagram of a closed epidemic, in which every disease-free state is an equilibrium.

None of those is isolated, so no branch can be traced. The one that the start belongs to is found
at each value of the parameter instead.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import Steady, map_runs

from ._arclength import BOUND
from ._setup import Setup
from ._table import leading_quantities

POINTS = 65
# R0 is brought this near to 1.
CROSSING = 1e-14
# An eigenvalue below this share of the largest is 0.
ROUNDING = 1e-11
MODES = 4
NO_STATE = "no disease-free state"


def disease_free_branch(setup: Setup) -> xr.Dataset | None:
    """The rows of `continuation`; None if the model has no such branch."""
    from scipy.optimize.elementwise import find_root

    if not setup.has_r0():
        return None
    (name,) = setup.names
    lower, upper = setup.bounds[:, 0]

    def excess(values: np.ndarray) -> np.ndarray:
        return (
            setup.finder.disease_free(*setup.runs(values.reshape(-1, 1)))[1].reshape(values.shape)
            - 1
        )

    values = np.linspace(lower, upper, POINTS)
    sides = np.sign(excess(values))
    cells = np.flatnonzero(sides[:-1] * sides[1:] < 0)
    crossings = values[sides == 0]
    if len(cells):
        found = find_root(
            excess, (values[cells], values[cells + 1]), tolerances={"fatol": CROSSING}
        )
        crossings = np.append(crossings, found.x[np.abs(found.f_x) < CROSSING**0.5])
    values = np.union1d(values, crossings)
    theta, y0 = setup.runs(values[:, None])
    y, numbers, totals = setup.finder.disease_free(theta, y0)
    keep = np.isfinite(numbers) & ((y >= setup.limits[0]) & (y <= setup.limits[1])).all(axis=1)
    if not keep.any():
        return None
    ef.warn(
        f"The epidemic is closed: no endemic branch exists for {name} from {lower:g} to {upper:g}, "
        "and every disease-free state is an equilibrium. The diagram has that of the start, as "
        "`stable` where it resists invasion."
    )
    values, theta, y, numbers = (column[keep] for column in (values, theta, y, numbers))
    infected = setup.model.system.infected
    # The eigenvalues across the continuum: the infected states move, and the other totals are held.
    totals = totals.take(keep)
    totals = totals._replace(replaced=totals.replaced & ~infected)
    roots, complete = setup.finder.eigenvalues(y, theta, totals, MODES)
    special = np.isin(values, crossings)
    noise = ROUNDING * np.abs(np.nan_to_num(roots)).max(axis=1, keepdims=True)
    stable = (numbers < 1) & ~special & ~(roots.real > noise).any(axis=1)
    scale = setup.finder.totals(theta, y0[keep])[1]
    y, at_rest = setup.finder.check(y, theta, scale)
    ends = np.full(len(y), "", "U32")
    ends[[0, -1]] = np.where(keep[[0, -1]], BOUND, NO_STATE)

    result = ef.Result(setup.model)
    rows = [result.axis("point", np.arange(len(y)), "point")]
    result.add_parameter(name, rows, values)
    result.add("bifurcation", rows, np.where(special, "transcritical", ""), "kind of special point")
    result.add("converged", rows, complete & at_rest, "solved to tolerance")
    result.add("end_reason", rows, ends, "why the branch ends here")
    result.add("branch", rows, np.zeros(len(y), int), "branch")
    result.add("stable", rows, stable, "resists invasion")
    result.add_states(rows, y)
    system = setup.model.system
    result.add_outputs(rows, map_runs(Steady.outputs, [system.at_rest], [], [y, theta]))
    number = result.add("reproduction_number", rows, numbers, "basic reproduction number")
    result.add("frequency", rows, values * np.nan, "angular frequency", "1/{time}")
    result.add("lyapunov_coefficient", rows, values * np.nan, "first Lyapunov coefficient")
    dims = [*rows, result.axis("mode", np.arange(roots.shape[1]), "mode")]
    result.add("eigenvalue_real", dims, roots.real, "eigenvalue, real part", "1/{time}")
    result.add("eigenvalue_imag", dims, roots.imag, "eigenvalue, imaginary part", "1/{time}")
    ds = result.finish()
    shown = [number, *leading_quantities(system, 1, whole=True)]
    ds.attrs |= {"x_axis": name, "y_axis": ", ".join(shown), "typical_state": scale.max(axis=0)}
    return ds
