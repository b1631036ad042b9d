"""Search for a safe policy from each start, where no theorem says which is best.

A policy holds a few controls in turn, and then follows a rule for ever: a constant control, or a
regulator about a safe equilibrium, cut to the controls' bounds. Each rule is tried alone. For the
starts that are left, random changes to the opening are kept where they lower the peak. A path
counts only once it has settled, or reached the horizon.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import filtering, tell
from epiframe_viability._edge import evenly
from epiframe_viability._field import Constants, Equations
from epiframe_viability._grid import Array
from epiframe_viability._path import Outcome, Rules, path
from epiframe_viability._paths import rules_for
from epiframe_viability._problem import Problem
from epiframe_viability._threads import for_rows

OPENING = 4
CORNERS = 32
EQUILIBRIA = 3
# Starts on which the rules are ranked.
PILOTS = 128
# Rounds of random changes: the most, and how many without a new safe start end the search.
ROUNDS = 400
PATIENCE = 60
# Cells: the length of a step and its error, in the search and in the check.
STRIDE = 25.0
TOLERANCE = 3e-2
CHECK_STRIDE = 1.0
CHECK_TOLERANCE = 1e-4
MAX_STEPS = 2000
# Cells. A regulator turns from one bound to the other over no less than this.
SHARPEST = 1.0


class _Policies(NamedTuple):
    """One for each start: the `held` controls and their `durations`, and then a rule."""

    held: Array
    durations: Array
    rule: Array

    def take(self, rows: Array) -> "_Policies":
        return _Policies(*(x[rows] for x in self))


@dataclass(frozen=True)
class _Regulated:
    """Equations whose controls are a rule: rows of the bounds, a constant and the gains."""

    equations: Equations

    def _steered(self, x: jax.Array) -> jax.Array:
        d = len(self.equations.on_grid)
        rule = x[d:].reshape(d + 3, -1)
        return jnp.append(x[:d], jnp.clip(rule[2] + x[:d] @ rule[3:], rule[0], rule[1]))

    def rates(self, constants: Constants, x: jax.Array) -> jax.Array:
        return self.equations.rates(constants, self._steered(x))

    def excess(self, constants: Constants, x: jax.Array) -> jax.Array:
        return self.equations.excess(constants, self._steered(x))


def least_peaks(problem: Problem, cells: Array) -> Array:
    """For each start, the peak of the constraint under the best policy found; or inf."""
    count, m = cells.shape[1], len(problem.idle)
    rng = np.random.default_rng(0)
    rules = np.array([*_constants(problem, rng), *_regulators(problem, cells, rng)])
    equations, constants = problem.field

    def peaks(
        rows: Array, policies: _Policies, limit: Array, tolerance: float = TOLERANCE
    ) -> Array:
        """A path is dropped once it passes its `limit`."""
        options: dict[str, Any] = {"tolerance": tolerance, "duration": problem.horizon}
        checking = tolerance < TOLERANCE
        options["max_steps"] = MAX_STEPS * (30 if checking else 1)
        options["stride"] = CHECK_STRIDE if checking else STRIDE
        shared = constants, rules_for(problem, rules[0].ravel(), **options), rules
        return for_rows(_peak, [equations], shared, [cells.T[rows], limit, *policies])

    best = _Policies(
        np.tile(problem.idle, (count, OPENING, 1)), np.zeros((count, OPENING)), np.zeros(count, int)
    )
    margin = np.full(count, problem.ceiling)
    now = problem.rates(cells, problem.idle)[1]
    hopeful = (now <= 0) | problem.mixed

    def tried(rows: Array, policies: _Policies) -> int:
        """Keep what is better, and say how many starts that makes safe."""
        found = peaks(rows, policies, margin[rows])
        better = found < margin[rows]
        margin[rows[better]] = found[better]
        for kept, new in zip(best, policies, strict=True):
            kept[rows[better]] = new[better]
        return int((found[better] <= 0).sum())

    def alone(rows: Array, rule: int) -> _Policies:
        return best.take(rows)._replace(rule=np.full(len(rows), rule))

    if len(pilots := evenly(np.flatnonzero(hopeful), PILOTS)):
        scores = [peaks(pilots, alone(pilots, k), margin[pilots]) for k in range(len(rules))]
        order = np.lexsort([np.mean(scores, axis=1), np.mean(np.array(scores) > 0, axis=1)])
    else:
        order = np.arange(len(rules))
    for rank, rule in enumerate(order):
        tell(f"rule {rank + 1} of {len(order)}")
        if len(rows := np.flatnonzero((margin > 0) & (hopeful | (rank == 0)))):
            tried(rows, alone(rows, rule))

    crossing = problem.grid.last.max() / problem.speed
    idle = 0
    for turn in range(ROUNDS):
        rows = np.flatnonzero((margin > 0) & hopeful)
        if idle == PATIENCE or not len(rows):
            break
        tell(f"round {turn + 1}, {len(rows):,} starts left")
        held, durations, rule = best.take(rows)
        each, part = np.arange(len(rows)), rng.integers(OPENING, size=len(rows))
        fresh = (durations[each, part] == 0) | (rng.random(len(rows)) < 0.2)
        size = 10 ** rng.uniform(-2, 0, len(rows))
        durations[each, part] = np.where(
            fresh,
            crossing * 10 ** rng.uniform(-2, 1.5, len(rows)),
            durations[each, part] * np.exp(size * rng.normal(size=len(rows))),
        )
        steps = np.where(fresh, 2, size)[:, None] * rng.normal(size=(len(rows), m))
        moved = held[each, part] + steps * (problem.upper - problem.lower)
        held[each, part] = moved.clip(problem.lower, problem.upper)
        rule = np.where(rng.random(len(rows)) < 0.3, rng.integers(len(rules), size=len(rows)), rule)
        idle = 0 if tried(rows, _Policies(held, durations, rule)) else idle + 1

    tell("checking the policies")
    if len(rows := np.flatnonzero(margin < problem.ceiling)):
        margin[rows] = peaks(
            rows, best.take(rows), 0 * margin[rows] + problem.ceiling, CHECK_TOLERANCE
        )
    return np.where(margin < problem.ceiling, problem.snapped(margin), np.inf)


def _peak(equations: Equations, constants: Constants, rules: Rules, library: Any, *row: Any) -> Any:
    start, limit, held, durations, rule = row
    last = library[rule]
    stages = jnp.tile(last.at[3:].set(0), (OPENING, 1, 1)).at[:, 2].set(held)
    stages, durations = jnp.vstack([stages, last[None]]), jnp.append(durations, jnp.inf)
    regulated: Any = _Regulated(equations)

    def stage(state: Any) -> Any:
        k, cells, left, peak, _ = state
        duration = jnp.minimum(durations[k], left)
        own = rules._replace(controls=stages[k].ravel(), duration=duration, ceiling=limit)
        cells, found, outcome, _ = path(regulated, constants, own, cells, jnp.array(jnp.inf))
        found = jnp.where(outcome == Outcome.UNDECIDED, limit, found)
        going = (outcome == Outcome.ARRIVED) & (duration < left)
        return following(k + 1), cells, left - duration, jnp.maximum(peak, found), going

    def following(k: Any) -> Any:
        return jnp.argmax((np.arange(OPENING + 1) >= k) & (durations > 0))

    first = following(0), start, rules.duration, jnp.array(-np.inf), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[4], stage, first)[3]


def _rule(problem: Problem, constant: Array, gains: Array | None = None) -> Array:
    gains = np.zeros((problem.grid.ndim, len(constant))) if gains is None else gains
    return np.vstack([problem.lower, problem.upper, constant, gains])


def _constants(problem: Problem, rng: np.random.Generator) -> list[Array]:
    lower, upper = problem.lower, problem.upper
    corners = list(islice(product((0, 1), repeat=len(lower)), CORNERS + 1))
    shares = corners if len(corners) <= CORNERS else rng.integers(2, size=(CORNERS, len(lower)))
    levels = np.linspace(0, 1, 5)[:, None] * np.ones(len(lower))
    values = np.vstack([problem.idle, lower + np.vstack([shares, levels]) * (upper - lower)])
    return [_rule(problem, value) for value in np.unique(values, axis=0)]


def _regulators(problem: Problem, cells: Array, rng: np.random.Generator) -> list[Array]:
    """Linear-quadratic ones, with several weights on the states, their rates and the controls."""
    from scipy.linalg import solve_continuous_are
    from scipy.optimize import least_squares

    grid, d = problem.grid, problem.grid.ndim
    width = np.maximum(problem.upper - problem.lower, np.finfo(float).tiny)
    span = grid.last.max()

    def both(x: Array) -> Array:
        """The rates and the constraint, with every range and the time to cross one made 1."""
        x = x.reshape(len(x), -1)
        rates, excess = problem.rates(x[:d] * span, problem.lower[:, None] + width[:, None] * x[d:])
        return np.nan_to_num(np.vstack([rates / problem.speed, excess / problem.scale]), nan=1e3)

    def misses(x: Array) -> Array:
        found = both(x)[:, 0].clip(-1e6, 1e6)
        return np.r_[1e3 * found[:d], max(found[d] + 1, 0), 0.1 * (x[d:] - 0.5)]

    rests: list[Array] = []
    guesses = np.c_[np.median(cells, axis=1), cells[:, rng.integers(cells.shape[1], size=5)]] / span
    bounds = np.r_[np.where(grid.origin == 0, 0, -np.inf), 0 * width], np.r_[[np.inf] * d, width**0]
    for guess in guesses.T:
        x = least_squares(misses, np.r_[guess, width**0 / 2], bounds=bounds, max_nfev=50).x
        found = both(x)[:, 0]
        new = all(np.abs(x - rest).max() > 0.1 for rest in rests)
        if new and np.abs(found[:d]).max() < 1e-3 and found[d] <= 0:
            rests.append(x)

    rules = []
    for x in rests[:EQUILIBRIA]:
        slopes = (both(x[:, None] + 1e-6 * np.eye(len(x))) - both(x))[:d] / 1e-6
        a, b = slopes[:, :d], slopes[:, d:]
        # What no control can move, such as a conserved total, must not stop the others.
        damped = a - 1e-6 * np.eye(d)
        for motion, effort, sharp in product((0, 10, 1e3), (1, 1e-3), (False, True)):
            with suppress(ValueError, np.linalg.LinAlgError), filtering("ignore"):
                weights = np.eye(d) + motion * a.T @ a, effort * np.eye(len(width))
                gains = -solve_continuous_are(damped, b, *weights) @ b / effort
                steepest = np.abs(gains).max(axis=0).clip(1e-12) * SHARPEST / span
                gains = gains / (steepest if sharp else steepest.clip(1))
                gains = gains * width / (span * grid.spacing[:, None])
                centre = grid.origin + grid.spacing * span * x[:d]
                rules.append(_rule(problem, problem.lower + width * x[d:] - centre @ gains, gains))
    return rules
