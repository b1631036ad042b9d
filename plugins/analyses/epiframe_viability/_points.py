"""`viability` at given starts, in any number of states."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import SparseJacobian, require_memory, tell
from epiframe_viability._grid import Array
from epiframe_viability._inputs import Levers
from epiframe_viability._order import NotOrdered, held_peaks, saddle
from epiframe_viability._policies import least_peaks
from epiframe_viability._pose import pose

# Paths measure their errors in cells, so the states' ranges are cut into so many.
CELLS = 100
# A sample of n points leaves no gap wider than this over n at the end of a range.
WIDEST_GAP = 20


def at_points(
    model: ef.Model, points: Any, levers: Levers, constraint: Any, horizon: float, insist: bool
) -> xr.Dataset:
    """With `insist`, a model that the comparison theorem does not cover is refused."""
    batch = ef.Batch(model, _as_starts(model, points))
    states = model.system.states
    read = _read_states(model, constraint)
    require_memory(400.0 * batch.size * len(read), f"{batch.size:,} points", "Give fewer.")
    starts = batch.y0[:, read]
    size = model.system.structure.scales(model.theta[None], np.abs(batch.y0).max(axis=0)[None])[0]
    for name, cap in zip(constraint.names, constraint.limits, strict=True):
        if name in states and cap > 0:
            size[states.index(name)] = cap
    high = np.maximum(size[read], np.abs(starts).max(axis=0))
    low = np.where(states.lower[read] < 0, -high, 0)
    names = [states.names[k] for k in read]
    axes = dict(zip(names, np.linspace(low, high, CELLS + 1).T, strict=True))
    problem = pose(model, axes, levers, constraint, horizon)
    cells = ((starts - problem.grid.origin) / problem.grid.spacing).T
    seen = np.r_[problem.rates(*problem.probes)[1], problem.rates(cells, problem.idle)[1]]
    seen = seen[np.isfinite(seen)]
    problem = replace(problem, span=(float(seen.min()), float(seen.max())), stiff=True)

    try:
        tell("testing the order of the states")
        margin, unsettled = held_peaks(problem, cells, saddle(problem, cells, names))
        exact = True
    except NotOrdered as reason:
        if insist or levers.disturbed:
            raise ef.InputError(
                f"{'Disturbances at points need' if levers.disturbed else 'This scheme needs'} the "
                f"comparison theorem, but {reason}. Use a grid with the default scheme."
            ) from None
        margin, unsettled, exact = least_peaks(problem, cells), 0, False
    if unsettled:
        ef.warn(
            f"The paths from {unsettled:,} points neither settled nor broke the constraint, so "
            "they may not be viable. Give a finite horizon."
        )

    result = ef.Result(batch)
    meaning = "least achievable peak" if exact else "upper bound on the least achievable peak"
    result.add("margin", [], margin, f"{meaning} of the constraint")
    result.add(
        "viable", [], margin <= 0, "in the viability kernel" if exact else "a policy was found"
    )
    share = float((margin <= 0).mean())
    whole: dict[str, tuple[Any, str]] = {
        "exact": (exact, "the margin is exact, and not an upper bound"),
        "converged": (not unsettled, "every path was decided"),
        "viable_share": (share, "share of the points that are viable"),
    }
    if box := _box(points):
        # Two more points of each kind keep the error of a share of 0 or 1 above 0.
        p = (share * batch.size + 2) / (batch.size + 4)
        whole["volume"] = box * share, "volume of the kernel" + " at least" * (not exact)
        error = box * np.sqrt(p * (1 - p) / (batch.size + 4))
        whole["volume_error"] = error, "standard error of the volume, as for random points"
    for name, (value, long_name) in whole.items():
        result.add(name, [], value, long_name, shared=True)
    return result.finish().drop_vars(result.name("status"), errors="ignore").assign_attrs(over="[]")


def _as_starts(model: ef.Model, points: Any) -> xr.Dataset:
    """The points as `over` takes them."""
    if not isinstance(points, xr.Dataset):
        raise ef.InputError(
            "points must be a Dataset of starts, as from ef.sample({'initial_I': (0, 0.1)}, 1024), "
            f"but is {points!r:.80}."
        )
    system = model.system
    twice = any(x in system.states and f"initial_{x}" in points.variables for x in points.variables)
    if twice or 0 in points.sizes.values():
        raise ef.InputError("points must hold at least one start, and give each state once.")
    points = points.rename({x: f"initial_{x}" for x in points.variables if x in system.states})
    for name in map(str, points.variables):
        starting = name.startswith("initial_") and name.removeprefix("initial_") in system.states
        if not starting and (name in points.data_vars or name in system.params):
            remedy = "Vary a parameter with over=, or give its range in disturbances=."
            raise ef.InputError(f"points may hold only states, and {name!r} is none. {remedy}")
    return points


def _read_states(model: ef.Model, constraint: Any) -> Array:
    """The states that the constraint reads, and all that those depend on."""
    system = model.system
    shapes = (system.states.size,), model.theta.shape, constraint.limits.shape
    read = np.zeros(system.states.size, bool)
    read[SparseJacobian.of(_excess, [constraint.function], *shapes).columns] = True
    while (more := (read @ system.structure.reads) & ~read).any():
        read |= more
    return np.flatnonzero(read) if read.any() else np.arange(len(read))


def _excess(function: Any, y: Any, theta: Any, limits: Any) -> Any:
    return function(limits, 0.0, y, theta)


def _box(points: xr.Dataset) -> float:
    """The volume that an untouched `ef.sample` fills; 0 for any other points."""
    box = json.loads(points.attrs.get("box", '{"ranges": {}}'))
    for name, (low, high) in box["ranges"].items():
        if name not in points or not points[name].size == points[name].count() == box["n"]:
            return 0.0
        gaps = np.array([points[name].min() - low, high - points[name].max()])
        if not ((gaps >= 0) & (gaps <= WIDEST_GAP * (high - low) / box["n"])).all():
            return 0.0
    widths = [high - low for low, high in box["ranges"].values()]
    return float(np.prod(widths)) if widths else 0.0
