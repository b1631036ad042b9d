"""The variational inequality min{λv + H, v - Γ} = 0, marched in time by finite differences.

Gradients are fifth-order WENO and the step is Heun's under a CFL limit. The flux is local
Lax–Friedrichs, taken for each control at that control's own speeds before the best is chosen: the
speed of the fastest control would smear a jump in the margin over several cells.

Without a horizon only the steady state matters, so each control at each node takes the longest step
that its own rates allow, and slow regions converge as soon as fast ones.

The flux: Osher and Shu, "High-order essentially nonoscillatory schemes for Hamilton–Jacobi
equations", SIAM J. Numer. Anal. (1991). The gradients are in `_stencil`.
"""

from collections.abc import Callable

import numpy as np

from epiframe.numerics import tell
from epiframe_viability._grid import Array
from epiframe_viability._moves import even_duration
from epiframe_viability._problem import Problem
from epiframe_viability._stencil import Layout, extend, f32, stage
from epiframe_viability._threads import each

CFL = 0.75
# Cells. How far inside an invariant face its rates are taken; see `Problem.faces`.
FACE_OFFSET = 0.25
# In changes of the constraint over a cell. The march has converged when the nodes in and near the
# kernel move by less than the first, but for the second as a share of them.
CONVERGED = 0.02
UNCONVERGED_SHARE = 0.005
# Steps for each node along the longest axis, after which a march without a horizon gives up.
STEPS_PER_NODE = 100
# Of a brisk speed. Slower rates than this are rounding, and must not be scaled up.
ZERO_SPEED = 1e-10


def solve(
    problem: Problem,
    controls: Array,
    discount: float = 0.0,
    at_most: Array | None = None,
    watch: Callable[[Array], None] | None = None,
) -> tuple[Array, bool]:
    """The margin at the nodes, and whether it converged.

    Without horizon or discount, the equation holds for any constant near an equilibrium, and
    numerical diffusion would raise that constant without end. `at_most` pins it there.
    With a horizon, `watch` sees the margin each time that the horizon has grown by one move.
    """
    grid = problem.grid
    finite = np.isfinite(problem.horizon)
    layout = Layout(problem.grid)
    # Single precision has room for the weights if the constraint changes by about 1 over a cell.
    unit = problem.range / min(max(grid.shape), 200)
    rates, floor = _coefficients(problem, controls, layout)
    ceiling = np.full(grid.size, problem.ceiling) if at_most is None else np.maximum(at_most, floor)

    discount_rate = f32(discount / problem.speed)
    pace = np.array([np.abs(run).sum(axis=1).max(axis=0) for run in rates]) + discount_rate
    if finite:
        move = even_duration(problem, controls)
        per_move = max(1, int(np.ceil(move * problem.speed * pace.max() / CFL)))
        steps = per_move * round(problem.horizon / move)
        dt = np.full_like(pace, problem.horizon * problem.speed / steps)
    elif discount:
        dt = f32(CFL) / pace
    else:
        dt = np.full_like(pace, CFL)
        for run in rates:
            run /= np.abs(run).sum(axis=1, keepdims=True) + f32(ZERO_SPEED)

    value, halfway = np.zeros((2, layout.size), f32)
    value[layout.nodes] = (np.maximum(floor, 0) if discount and not finite else floor) / unit
    for _, _, border in layout.slabs:
        extend(value, border)
    limits = layout.in_runs(floor / unit), layout.in_runs(ceiling / unit)
    shared = (layout.starts, layout.strides, rates, dt, *limits, discount_rate)

    def unscaled(found: Array) -> Array:
        # Single precision must not lift a node that lies just on the constraint above it.
        rise = found - (floor / unit).astype(f32)
        return np.minimum(floor + unit * rise.astype(float), problem.ceiling)

    def advance() -> None:
        """Heun's step, in place and in single precision: a grid is too large to copy by stages."""
        for arrays in ((value, halfway, f32(0)), (halfway, value, f32(0.5))):
            each(stage, [(*arrays, *shared, *slab) for slab in layout.slabs])

    if finite:
        for step in range(steps):
            advance()
            if watch and (step + 1) % per_move == 0:
                watch(unscaled(value[layout.nodes]))
            tell(f"step {step + 1} of {steps}")
        found = value[layout.nodes]
        converged = True
    else:
        watched = np.inf if discount else 1.0
        found, converged = _settle(advance, value, layout.nodes, max(grid.shape), watched)
    return unscaled(found), converged


def _settle(
    advance: Callable[[], None],
    value: Array,
    nodes: Array,
    across: int,
    watched: float,
) -> tuple[Array, bool]:
    """March until the nodes at or below `watched` stand still, on a grid `across` nodes wide.

    WENO's weights flicker for ever near a kink, so the steady state is a mean over a stretch of
    steps. Each stretch is half as long as all before it, which is long enough to show a slow rise.
    """
    mean = value[nodes]
    done = 0
    while done < STEPS_PER_NODE * across:
        total = np.zeros(len(value))
        stretch = max(across, done // 2)
        for step in range(done, done + stretch):
            advance()
            total += value
            tell(f"step {step + 1}")
        before = mean
        mean = total[nodes] / stretch
        done = done + stretch
        moved = np.abs(mean - before)[np.minimum(mean, before) <= watched]
        if (moved > CONVERGED).sum() <= UNCONVERGED_SHARE * len(moved):
            return mean, True
    return mean, False


def _coefficients(problem: Problem, controls: Array, layout: Layout) -> tuple[Array, Array]:
    """The rates, (runs, controls, axes, length), in units of a brisk speed; and the obstacle."""
    grid = problem.grid
    cells = problem.starts(None, FACE_OFFSET)
    floor = np.fmin(problem.excess, problem.ceiling)
    border = np.flatnonzero(grid.border() & (floor <= 0))
    beyond = np.array([_beyond(problem, cells[:, border], control) for control in controls])
    # Where the grid ends at a cap, a control that leads out is no choice, and one must be left.
    stand_in = np.where(beyond > 0, beyond.argmin(axis=0), np.arange(len(controls))[:, None])
    floor[border] = np.where(beyond.min(axis=0) > 0, beyond.min(axis=0), floor[border])

    runs, length = layout.in_runs(floor).shape
    rates = np.empty((runs, len(controls), len(layout.axes), length), f32)
    undefined = np.zeros(grid.size, bool)
    for k, control in enumerate(controls):
        found = problem.rates(cells, control)[0]
        found[:, border] = problem.rates(cells[:, border], controls[stand_in[k]].T)[0]
        undefined |= ~np.isfinite(found).all(axis=0)
        for i, axis in enumerate(layout.axes):
            rate = np.where(undefined, 0, found[axis] / problem.speed)
            # A path that would leave the grid is held at the nearest point on it.
            layers = np.moveaxis(rate.reshape(grid.shape), axis, 0)
            layers[0] = np.maximum(layers[0], 0)
            layers[-1] = np.minimum(layers[-1], 0)
            rates[:, k, i] = layout.in_runs(rate)
    return rates, np.where(undefined, problem.ceiling, np.minimum(floor, problem.ceiling))


def _beyond(problem: Problem, cells: Array, control: Array) -> Array:
    """The constraint one cell further along each path, if that is off the grid; otherwise -inf."""
    rates = np.nan_to_num(problem.rates(cells, control)[0], posinf=0, neginf=0)
    ahead = cells + rates / (np.abs(rates).max(axis=0) + ZERO_SPEED * problem.speed)
    outside = ((ahead < 0) | (ahead > problem.grid.last[:, None])).any(axis=0)
    excess = np.fmin(problem.snapped(problem.rates(ahead, control)[1]), problem.ceiling)
    return np.where(outside, excess, -np.inf)
