"""The analysis `phase_plane`: rates on a grid, with nullclines, equilibria and separatrices."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import compile_loop
from epiframe_stability import _plots
from epiframe_stability._equilibria import add_table, find
from epiframe_stability._invariants import Slice
from epiframe_stability._newton import newton
from epiframe_stability._options import read_grid
from epiframe_stability._section import Section, nodes, section

# In widths of the grid: a separatrix's first step off its saddle, and its greatest length.
_OFFSET = 1e-6
_LONGEST = 12.0
_VERTICES = 400
_MOST_STEPS = 3000
# Those of a separatrix, in widths of the grid.
_RTOL = 1e-8
_ATOL = 1e-12


@ef.Analysis(plot=_plots.phase_plane, rows="equilibrium", features=())
def phase_plane(model: ef.Model, grid: Mapping[str, Any], *, others: str = "start") -> xr.Dataset:
    """The flow in the plane of two states.

    Args:
        model: A model with constant parameters and no delays.
        grid: The values of two states.
        others: What further states do, unless conserved totals fix them: stay at their `"start"`,
            or be `"steady"`, at rest given the two. Then nullclines cross at the equilibria.

    Returns:
        `rate_<state>` on the grid, the lines `nullcline_<state>`, `separatrix` and
        `unstable_manifold` (with NaN between pieces), and the equilibria in the plane's range,
        as `equilibrium_<state>`.
    """
    system = model.system
    axes = read_grid(system, grid)
    if len(axes) != 2:
        raise ef.InputError(f"A phase plane needs a `grid` of two states, but got {list(axes)}.")
    if others not in ("start", "steady"):
        raise ef.InputError.unknown("value of `others`", others, ["start", "steady"])
    plane = section(model, axes)
    points = nodes(axes, system.states.size)
    field = partial(_field, model, plane, others == "steady")
    rates = field(points.reshape(-1, 2)).reshape(points.shape)
    coupling = np.asarray(
        _coupling(system, plane.states(points[1, 1]) + plane.region.scale[0] / 7, model.theta)
    )
    faithful = others == "steady" or not coupling[plane.axes][:, plane.held].any()
    if not faithful:
        held = ", ".join(system.states.names[k] for k in plane.held[:8])
        ef.warn(
            f"The rates in this plane depend on {held}, held at the start, so nullclines need "
            "not cross at equilibria and no separatrix is drawn. Try others='steady'."
        )

    bounds = system.states.lower.copy(), system.states.upper.copy()
    bounds[0][plane.axes] = points[0, 0]
    bounds[1][plane.axes] = points[-1, -1]
    table = find(
        system.at_rest, model.theta[None], plane.origin[None], bounds, kept=plane.axes
    ).take(0)
    saddles = table.y[(table.kind == "saddle") & faithful][:, plane.axes]

    result = ef.Result(model)
    dims = [result.grid(name, values) for name, values in axes.items()]
    lines = {}
    for k, name in enumerate(axes):
        text = f"rate of {system.states[name].long_name}"
        result.add(f"rate_{name}", dims, rates[..., k], text)
        lines[f"nullcline_{name}"] = _nullcline(axes, rates[..., k]), f"where the {text} is 0"
    for name, sign in (("separatrix", -1), ("unstable_manifold", 1)):
        pieces = [line for at in saddles for line in _manifold(field, points, at, sign)]
        lines[name] = _joined(pieces), f"paths {'from' if sign > 0 else 'into'} saddles"
    longest = max(len(line) for line, _ in lines.values())
    along = result.axis("vertex", np.arange(longest), "vertex of a line")
    across = result.axis("axis", list(axes), "axis of the plane")
    for name, (line, text) in lines.items():
        padded = np.pad(line, [(0, longest - len(line)), (0, 0)], constant_values=np.nan)
        result.add(name, [along, across], padded, text)
    add_table(result, system, table, False, "equilibrium_{}")
    return result.finish()


@partial(compile_loop, statics=1)
def _rates(system: ef.System, states: Any, theta: Any) -> jax.Array:
    return jax.vmap(lambda y: system.rhs(0.0, y, theta))(states)


@partial(compile_loop, statics=1)
def _coupling(system: ef.System, y: Any, theta: Any) -> jax.Array:
    return jax.jacfwd(lambda y: system.rhs(0.0, y, theta))(y) != 0


def _field(model: ef.Model, plane: Section, steady: bool, points: np.ndarray) -> np.ndarray:
    """The rates of the two states at each of `points`."""
    states = plane.states(points)
    if steady and len(plane.held):
        region = plane.region.take(np.zeros(len(points), int))
        part = Slice(*map(np.array, region.part))
        part.replaced[:, plane.axes] = True
        part.totals[:, plane.axes] = points
        part.weights[:, plane.axes] = np.eye(states.shape[1])[plane.axes]
        free = np.full(states.shape, np.inf)
        region = region._replace(part=part, lower=-free, upper=free)
        states = newton(model.system.at_rest, region, states[:, None])[:, 0]
        # Below its bound, a state would have come to rest only by passing through infinity.
        below = states < model.system.states.lower - _OFFSET * region.scale
        states[:, plane.held] = np.where(below, np.nan, states)[:, plane.held]
    return np.asarray(_rates(model.system, states, model.theta))[:, plane.axes]


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    gap = np.full((1, 2), np.nan)
    return np.concatenate([gap[:0], *(part for piece in pieces for part in (piece, gap))])


def _nullcline(axes: Mapping[str, np.ndarray], rate: np.ndarray) -> np.ndarray:
    from contourpy import contour_generator

    x, y = axes.values()
    contours = contour_generator(x, y, np.ma.masked_invalid(rate.T), line_type="Separate")
    pieces: list[Any] = list(contours.lines(0.0))
    # A rate that is 0 along a whole line of the grid, such as an axis, need not change sign there.
    pieces += [np.array([[x[i], y[0]], [x[i], y[-1]]]) for i in np.flatnonzero(~rate.any(axis=1))]
    pieces += [np.array([[x[0], y[j]], [x[-1], y[j]]]) for j in np.flatnonzero(~rate.any(axis=0))]
    return _joined(pieces)


def _manifold(
    field: Callable[[np.ndarray], np.ndarray], points: np.ndarray, saddle: np.ndarray, sign: int
) -> list[np.ndarray]:
    """The two paths that leave a saddle forwards (`sign` 1) or backwards in time."""
    from scipy.integrate import LSODA

    corner = points[0, 0]
    width = points[-1, -1] - points[0, 0]

    def flow(t: float, u: np.ndarray) -> np.ndarray:
        return sign * field((corner + u * width)[None])[0] / width

    centre = (saddle - corner) / width
    slopes = [flow(0, centre + _OFFSET * step) - flow(0, centre) for step in np.eye(2)]
    values, vectors = np.linalg.eig(np.nan_to_num(np.transpose(slopes)) / _OFFSET)
    values = values.real
    if values.max() <= 0 or values.min() >= 0:
        return []
    paths = []
    for side in (1, -1):
        path = [centre, centre + side * _OFFSET * vectors[:, values.argmax()].real]
        stepper = LSODA(flow, 0, path[-1], 1e4 / values.max(), rtol=_RTOL, atol=_ATOL)
        length = 0.0
        while stepper.status == "running" and len(path) < _MOST_STEPS and length < _LONGEST:
            if stepper.step() or not np.all(np.abs(stepper.y - 0.5) < 0.52):
                break
            path.append(stepper.y.copy())
            length += float(np.linalg.norm(path[-1] - path[-2]))
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
        keep = np.unique(np.searchsorted(arc, np.linspace(0, arc[-1], _VERTICES)))
        paths.append(corner + np.array(path)[keep] * width)
    return paths
