"""The `viability` analysis: check the arguments, solve on plain arrays, label the answer."""

import json
from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import progress as showing
from epiframe.numerics import read_constraint, require_memory
from epiframe_viability import _inputs
from epiframe_viability._grid import Array
from epiframe_viability._plot import plot_kernel
from epiframe_viability._points import at_points
from epiframe_viability._pose import pose
from epiframe_viability._solve import Kernel, solve

# Starts right at the edge have no slack, so a few fail by a hair. More than this share is a fault.
MAX_UNSAFE_SHARE = 0.1


@ef.Analysis(plot=plot_kernel, plot_over=plot_kernel, features=())
def viability(
    model: ef.Model,
    *,
    grid: Mapping[str, Any] | None = None,
    points: xr.Dataset | None = None,
    controls: Mapping[str, tuple[Any, Any]],
    disturbances: Mapping[str, tuple[Any, Any]] | None = None,
    caps: Mapping[str, Any] | None = None,
    constraint: Callable[[Any, Any, Any], Any] | None = None,
    horizon: float | None = None,
    scheme: str = "semi_lagrangian",
    discount: float = 0.0,
    progress: bool | None = None,
) -> xr.Dataset:
    """The states from which some policy keeps a constraint, and the policy of least effort.

    Args:
        model: An ordinary model with constant parameters.
        grid: Evenly spaced values for each of one to five states. A state on which nothing else
            depends needs no axis.
        points: In place of `grid`, starts in any number of states, as from `ef.sample`.
        controls: The range `(low, high)` of each parameter that a policy may set.
        disturbances: That of each parameter which may vary in any way, unseen by the policy.
        caps: Upper limits on states or outputs. Give these or `constraint`.
        constraint: A function of `(t, y, p)` whose values must all stay at or below 0.
        horizon: How long the constraint must hold; for ever by default.
        scheme: `"semi_lagrangian"`, `"weno5"`, or for cooperative systems `"comparison"`.
        discount: A rate at which to discount the future, in the extra `discounted_margin`.
        progress: Whether to report on standard error; by default only on a terminal.

    Returns:
        On the grid: `margin`, the least peak of the constraint that any policy achieves; `viable`,
        where that is at most 0; and `policy_<control>`. Also the kernel's `volume` and `extent`,
        and the checks `safe_share`, `converged` and `leaves_grid`. For `points`: `margin`,
        `viable`, and whether the margin is `exact` or an upper bound.
    """
    horizon, discount = _inputs.read_settings(scheme, horizon, discount)
    if (grid is None) == (points is None):
        raise ef.InputError("Give either grid={state: np.linspace(0, 1, 51)} or points=.")
    steered = _inputs.read_levers(model, controls, disturbances)
    excess = read_constraint(model, caps, constraint)
    if scheme == "weno5" and (steered.disturbed or points is not None):
        raise ef.InputError("scheme='weno5' takes no disturbances and no points. Leave it out.")
    if points is not None:
        if discount:
            raise ef.InputError("points= takes no discount. The kernel does not depend on it.")
        with showing("viability", progress):
            return at_points(model, points, steered, excess, horizon, scheme == "comparison")
    axes = _inputs.read_axes(model, grid)
    shape = [len(values) for values in axes.values()]

    def afford(values: int) -> None:
        size = " x ".join(map(str, shape)) + f" = {prod(shape):,}"
        needed = _bytes(shape, len(steered.places), values, scheme)
        require_memory(needed, f"A grid of {size} nodes", "Use fewer nodes on each axis.")

    afford(2)
    problem = pose(model, axes, steered, excess, horizon).measured()
    if problem.mixed and scheme != "semi_lagrangian":
        raise ef.InputError(
            f"scheme={scheme!r} needs a constraint on the states alone, but this one reads a "
            "control. Use scheme='semi_lagrangian'."
        )
    with showing("viability", progress):
        kernel = solve(problem, scheme, discount, list(axes), afford)
    _warn(kernel, axes, scheme)
    return _label(model, axes, list(controls), list(disturbances or {}), kernel)


def _bytes(shape: list[int], controls: int, values: int, scheme: str) -> float:
    """The peak memory of a solve that tries so many `values` of the controls."""
    d = len(shape)
    moves = values * (4 * d + 18)
    work = 24 * d + 28 * controls + 60
    needed = float(prod(shape)) * (moves + work)
    if scheme == "weno5":
        needed += 8.0 * prod(n + 6 for n in shape) + 5.0 * prod(shape) * values * d
    return needed


def _warn(kernel: Kernel, axes: Mapping[str, Array], scheme: str) -> None:
    if kernel.doubts:
        ef.warn(
            f"The viability kernel did not converge: {'; '.join(kernel.doubts)}. Compare it with "
            "one on a finer grid, by another scheme, or with a finite horizon."
        )
    if kernel.astray.any():
        index = np.unravel_index(kernel.astray.argmax(), [len(v) for v in axes.values()])
        where = ", ".join(f"{n} = {axes[n][i]:.4g}" for n, i in zip(axes, index, strict=True))
        rule = "the margin and the policy are those of the nearest point on it"
        if scheme == "comparison":
            rule = "the system was not tested for being cooperative"
        ef.warn(
            f"Paths leave the grid before they break the constraint, from {kernel.astray.sum():,} "
            f"nodes such as {where}. Off the grid {rule}, which may change the answer. "
            "Widen the grid."
        )
    if kernel.safe_share < 1 - MAX_UNSAFE_SHARE:
        ef.warn(
            f"The policy keeps only {kernel.safe_share:.0%} of the sampled viable starts near the "
            "edge safe, so the edge or the policy is too coarse. Use a finer grid."
        )


def _extent(model: ef.Model, axes: Mapping[str, Array], viable: Array, fills: bool) -> str:
    if not viable.any():
        return "empty"
    if fills:
        return "constraint_set"
    system = model.system
    healthy = np.ones(viable.shape, bool)
    for name, values in zip(axes, np.ix_(*axes.values()), strict=True):
        if system.infected[system.states.index(name)]:
            healthy &= values == 0
    return "disease_free" if not healthy.all() and healthy[viable].all() else "partial"


def _label(
    model: ef.Model,
    axes: Mapping[str, Array],
    controls: list[str],
    disturbances: list[str],
    kernel: Kernel,
) -> xr.Dataset:
    result = ef.Result(model)
    params = model.system.params
    dims = [result.grid(name, values) for name, values in axes.items()]
    shape = tuple(map(len, axes.values()))
    margin = kernel.margin.reshape(shape)
    result.add("margin", dims, margin, "least achievable peak of the constraint")
    result.add("viable", dims, margin <= 0, "in the viability kernel")
    if kernel.discounted is not None:
        result.add("discounted_margin", dims, kernel.discounted.reshape(shape), "discounted margin")
    policies = {}
    row = 0
    for field in (params[name] for name in [*controls, *disturbances]):
        rows = kernel.policy[row : (row := row + prod(field.shape))]
        steers = field.name in controls
        name = result.add(
            f"{'policy' if steers else 'worst'}_{field.name}",
            [*dims, *field.dims],
            rows.T.reshape(*shape, *field.shape),
            f"{field.long_name}, {'least-effort policy' if steers else 'worst for the policy'}",
            field.units,
        )
        policies[name] = {"control" if steers else "disturbance": field.name}
    extent = _extent(model, axes, margin <= 0, kernel.fills_constraint)
    result.add("volume", [], kernel.volume, "volume of the kernel on the grid")
    result.add("extent", [], extent, "what the kernel amounts to")
    result.add(
        "safe_share", [], kernel.safe_share, "share of edge starts that the policy keeps safe"
    )
    result.add("converged", [], not kernel.doubts, "the solve converged")
    result.add("leaves_grid", [], kernel.astray.any(), "paths leave the grid from the kernel")
    ds = result.finish()
    for name, role in policies.items():
        ds[name].attrs |= role
    return ds.assign_attrs(axes=json.dumps(dims))
