"""Newton's method for equilibria, inside bounds and independent of the states' units.

It runs in one of three manners. `PLAIN` steps are cut off at the bounds, which finds equilibria
on them. `PER_CAPITA` divides each rate by the state's distance from its lower bound and never
steps all the way there, which hides the boundary equilibria and finds those just beside
them. `FLOW` takes ever longer implicit Euler steps, and so is drawn to stable equilibria.

`FLOW` is pseudo-transient continuation: Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from epiframe.numerics import Steady, map_runs, solve_linear, term_sizes
from epiframe_stability._invariants import Slice, find_slice, residual

PLAIN, PER_CAPITA, FLOW = range(3)
ROUND_OFF = 6e-16
"""A rate this small beside the terms that make it up is zero."""

# Rates with more noise than that are accepted once the step, and the rate, are this small.
_SETTLED_STEP = 1e-12
_SETTLED_RATE = 1e-9
# Steps in the first manner; steps after which the iterates must be closing in; steps in all.
_EXPLORING = 24
_PATIENCE = 32
_MOST_STEPS = 120
# The factors by which a per-capita step may shrink and stretch a state.
_SHRINK = 0.08
_STRETCH = 1e4
# As shares of a state's scale: what counts as 0, where per-capita steps give up on a state, and
# how far a search may stray.
_NOTHING = 1e-30
_FAINT = 1e-10
_FARTHEST = 1e13
_GROUP = 8
# A start is bound for a known root once a step ends this near it, relative to the root and to the
# step. Beside a twin root, steps only halve the distance, so twins are not taken for each other.
_NEAR_KNOWN = 1e-3
_CONTRACTION = 0.03
REMEMBERED = 3
# Where the slope of a root of a state at 0 is taken.
_BESIDE_ZERO = 1e-200
# The diagonal shift, as a share of a row's size; or of its rate, if the row is empty.
_SHIFT = 1e-15
_EMPTY_SHIFT = 1e-3
# Keeps a divisor from 0.
_TINY = 1e-250
# A state is put on its bound at this share of its scale if it creeps, or of its last distance.
_CREPT = 1e-12
_LANDED = 1e-11
# Steps of this relative length that no longer shrink lead nowhere.
_ADRIFT = 1e-5
# A state at this share of its scale may be round-off.
_ZERO = 1e-13
# A last step shorter than this is taken.
_POLISH = 1e-9


class Region(NamedTuple):
    """Where to look for equilibria, with a first axis of runs on every array."""

    theta: Any
    part: Slice
    lower: Any
    upper: Any
    scale: Any

    def take(self, rows: Any) -> "Region":
        return jax.tree.map(lambda array: array[rows], self)


def whole_region(
    steady: Steady, theta: np.ndarray, y0: np.ndarray, bounds: Any = None, kept: Any = ()
) -> Region:
    """For each run, the states within `bounds`, or their own, that share the totals of `y0`.

    Counters are set aside, but for those at the places `kept`.
    """
    states = steady.system.states
    lower, upper = (np.broadcast_to(b, y0.shape) for b in bounds or (states.lower, states.upper))
    scale = steady.system.structure.scales(theta, y0)
    part = find_slice(steady, theta, y0, scale, kept=kept)
    reach = np.maximum(np.abs(lower), np.abs(upper))
    return Region(theta, part, lower, upper, np.where(reach > 0, np.minimum(scale, reach), scale))


def newton(
    steady: Steady, region: Region, starts: np.ndarray, manners: Any = PLAIN, known: Any = None
) -> np.ndarray:
    """The equilibrium reached from each start, or NaN. `starts` is (runs, starts, states).

    `known` has `REMEMBERED` roots or NaNs for each run. With it, starts that are bound for one of
    those, or for one just found, are given up early.
    """
    size = starts.shape[2]
    # The kernel takes a run's starts a group at a time. NaN ones, which pad a group, cost nothing.
    run, start = np.nonzero(~np.isnan(starts[..., 0]))
    found = np.full(starts.shape, np.nan)
    slot = np.arange(len(run)) - np.searchsorted(run, run)
    if not len(run):
        return found
    heads = slot % _GROUP == 0
    place = np.cumsum(heads) - 1, slot % _GROUP
    padded = np.full((heads.sum(), _GROUP, size), np.nan)
    styles = np.zeros(padded.shape[:2], int)
    padded[place] = starts[run, start]
    styles[place] = np.resize(manners, starts.shape[1])[start]
    near = np.full(len(padded), -1.0 if known is None else _NEAR_KNOWN)
    known = np.full((len(starts), REMEMBERED, size), np.nan) if known is None else known
    arrays = [padded, styles, known[run[heads]], near, *jax.tree.leaves(region.take(run[heads]))]
    found[run, start] = map_runs(_group, [steady], [], arrays)[place]
    return found


def _group(steady: Steady, starts: Any, manners: Any, known: Any, near: Any, *rest: Any) -> Any:
    region = Region(rest[0], Slice(*rest[1:4]), *rest[4:])

    def one(known: Any, start: Any) -> tuple[Any, Any]:
        y = _solve(steady, region, known, near, *start)
        return jnp.where(jnp.isnan(y[0]), known, jnp.concatenate([y[None], known[:-1]])), y

    return lax.scan(one, known, (starts, manners))[1]


def linearised(steady: Steady, y: Any, theta: Any, part: Slice) -> tuple[Any, Any, Any]:
    """The residual, its Jacobian, and the size of the terms that cancel in it."""
    function = jax.jit(lambda y: residual(steady, y, theta, part))
    jacobian, value = jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)(y)
    if _has_powers(jax.make_jaxpr(function)(y).jaxpr):
        # The infinite slope of a root at 0 spoils the slopes by the other states too.
        inside = jax.jacfwd(function)(jnp.where(y == 0, _BESIDE_ZERO, y))
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, jnp.where(y == 0, 0, inside))
    return value, jnp.where(jnp.isfinite(jacobian), jacobian, 0), term_sizes(function, y)


def _has_powers(jaxpr: core.Jaxpr) -> bool:
    return any(
        step.primitive.name in ("pow", "sqrt", "cbrt")
        or any(map(_has_powers, core.jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def _solve(steady: Steady, region: Region, known: Any, near: Any, start: Any, manner: Any) -> Any:
    theta, part, lower, upper, scale = region
    anchor = jnp.clip(0, lower, upper)
    diagonal = np.eye(len(start))
    # A state with an inflow of its own, such as births, has no boundary equilibrium to hide.
    per_capita = (manner == PER_CAPITA) & (lower >= 0) & ~(steady.rates(anchor, theta) > 0)
    exploration = jnp.where(manner == PER_CAPITA, _EXPLORING // 2, _EXPLORING)

    def iterate(state: Any) -> Any:
        y, steps, last_length, zeroed, _, _ = state
        value, jacobian, terms = linearised(steady, y, theta, part)
        exploring = steps < exploration
        gap = y - anchor
        size = jnp.where(y == 0, scale, jnp.abs(y))
        relative = exploring & per_capita & (gap > _FAINT * scale)
        reach = jnp.sum(jnp.abs(jacobian * size), axis=1)
        # The small shift picks one step where equilibria form a continuum.
        shift = jnp.where(reach > 0, _SHIFT * reach, _EMPTY_SHIFT * jnp.abs(value) + _TINY) / size
        speed = jnp.max(jnp.where(part.replaced, 0, jnp.abs(value) / jnp.maximum(size, scale)))
        extra = jnp.where(relative, value / gap, jnp.where(exploring & (manner == FLOW), speed, 0))
        matrix = jacobian - diagonal * (shift + jnp.where(part.replaced, 0, extra))
        # Rows with small terms become pivots, so tiny states stay accurate and zeros stay zero.
        weight = terms + jnp.abs(value) + _NOTHING * reach + _TINY
        step = -solve_linear(matrix / weight[:, None], value / weight)

        length = jnp.max(jnp.abs(step) / size)
        settled = (length <= _SETTLED_STEP) & jnp.all(jnp.abs(value) <= _SETTLED_RATE * terms)
        found = settled | jnp.all(jnp.abs(value) <= ROUND_OFF * terms)
        stride = jnp.max(jnp.where(relative, 0, jnp.abs(step) / (size + scale)))
        moved = y + step / jnp.maximum(1, stride / 10)
        leap = jnp.clip(1 + step / gap, _SHRINK, _STRETCH)
        leapt = jnp.minimum(anchor + gap * leap, y + 0.9 * (upper - y))
        moved = jnp.clip(jnp.where(relative, leapt, moved), lower, upper)
        # A state that creeps towards a multiple root at 0 would never get there.
        creeping = (steps >= _PATIENCE) & (jnp.abs(moved - anchor) < 0.9 * jnp.abs(gap))
        tiny = jnp.where(creeping, _CREPT, _NOTHING) * scale
        moved = jnp.where(jnp.abs(moved - anchor) < _LANDED * jnp.abs(gap) + tiny, anchor, moved)

        distance = jnp.max(jnp.abs(step) / (size + scale))
        lost = ~jnp.all(jnp.abs(moved) < _FARTHEST * scale) | jnp.all(moved == y)
        lost |= (steps >= _PATIENCE) & (distance > _ADRIFT) & (distance > 0.95 * last_length)
        off_zero = jnp.minimum(near * scale, _CONTRACTION * jnp.abs(y))
        off = jnp.where(known == 0, off_zero, jnp.minimum(near, _CONTRACTION * length) * abs(known))
        lost |= (near > 0) & jnp.any(jnp.all(jnp.abs(moved - known) <= off, axis=1))
        # A state that is 0 but for round-off is tried at 0, once; if it is not, it comes back.
        faint = found & ~zeroed & (gap != 0) & (jnp.abs(gap) < _ZERO * scale)
        polished = jnp.where(faint | (gap == 0), anchor, jnp.where(length < _POLISH, moved, y))
        done = jnp.where(found, ~faint.any(), lost | (steps >= _MOST_STEPS))
        y = jnp.where(found, polished, moved)
        zeroed = zeroed | faint.any()
        return y, steps + 1, jnp.where(found, jnp.inf, distance), zeroed, found, done

    first = jnp.clip(start, lower, upper), 0, jnp.inf, False, False, jnp.isnan(start[0])
    y, *_, found, _ = lax.while_loop(lambda state: ~state[-1], iterate, first)
    return jnp.where(found, y, jnp.nan)
