"""An optimal control problem on plain arrays, and its paths by epiframe's own solvers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import beside, map_runs, read_constraint, read_controls

# Lobatto's rule on (0, 1). It shares no inner point with the collocation, which it checks.
_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_RTOL = 1e-9


@dataclass(frozen=True)
class Terms:
    """The final cost, the integrands of the cost and the budgets, and the constraints."""

    places: tuple[int, ...]
    numbers: tuple[Callable[..., Any], ...]
    constraint: Callable[..., Any] | None

    def steered(self, theta: Any, u: Any) -> jax.Array:
        return jnp.asarray(theta).at[np.array(self.places)].set(u)

    def __call__(self, theta: Any, limits: Any, t: Any, y: Any, u: Any) -> jax.Array:
        point = t, y, self.steered(theta, u)
        excess = [self.constraint(limits, *point)] if self.constraint else []
        return jnp.concatenate(
            [jnp.ravel(x) for x in [*(f(*point) for f in self.numbers), *excess]]
        )


class Path(NamedTuple):
    """What a policy leads to."""

    states: np.ndarray
    """At the mesh."""
    cost: float
    gross: float
    """The cost, with no cancelling between its parts."""
    spent: np.ndarray
    excess: np.ndarray
    """The largest value of each constraint, in each element of the mesh."""


class Problem:
    """A user's arguments, checked. A policy is an array with a row for each interval of `times`."""

    def __init__(
        self,
        model: ef.Model,
        time: Any,
        controls: Mapping[str, Any],
        costs: tuple[Any, Any],
        caps: Any,
        constraint: Any,
        budgets: Any,
    ) -> None:
        self.model = model
        self.system = system = model.system
        steered = read_controls(model, controls)
        self.lower, self.upper = steered.lower, steered.upper
        if not len(steered.places) or not np.isfinite(self.upper - self.lower).all():
            raise ef.InputError("controls must give at least one parameter, with finite bounds.")
        self.controls = {name: system.params.index(name).shape for name in controls}
        self.base = ef.Batch(model).problem(time, rtol=_RTOL)
        self.times, self.theta, self.start = self.base.times, self.base.theta[0], self.base.y0[0]
        self.keys = _read_keys(time)
        self.own = self.theta[steered.places]
        self.budgets = _read_budgets(budgets)
        self.allowed = np.array(list(self.budgets.values()), float)
        if all(cost is None for cost in costs):
            raise ef.InputError("Give cost=, a rate such as '0.1*I + u^2', or final_cost=.")
        given = [("final_cost", costs[1]), ("cost", costs[0])]
        given += [("a budget", key) for key in self.budgets]
        kept = None
        if caps is not None or constraint is not None:
            kept = read_constraint(model, caps, constraint)
        self.limits = kept.limits if kept else np.empty(0)
        self.terms = Terms(
            tuple(steered.places.tolist()),
            tuple(self._number(*pair) for pair in given),
            kept.function if kept else None,
        )
        self.integrals = slice(1, len(given))
        self.constraints = slice(len(given), None)
        count = self.evaluate(self.times[:1], self.start[None], self.lower[None]).size - len(given)
        self.titles = [f"the cap on {name}" for name in (kept.names if kept else ())] or [
            "the constraint" + f"'s value {k + 1}" * (count > 1) for k in range(count)
        ]
        self.titles += [f"the budget on {name}" for name in self.budget_names]

    @property
    def budget_names(self) -> list[str]:
        return [
            key if isinstance(key, str) else f"function {k + 1}"
            for k, key in enumerate(self.budgets)
        ]

    def _number(self, what: str, given: Any) -> Callable[..., Any]:
        given = "0" if given is None else given
        if not isinstance(given, str) and not callable(given):
            raise ef.InputError(
                f"{what} must be text or a function of (t, y, p), but is {given!r:.80}."
            )
        function = self.system.function(given, what)
        if (size := jax.eval_shape(function, 0.0, self.start, self.theta).size) != 1:
            raise ef.InputError(f"{what} must be one number, but has {size}. Use sum(...).")
        return function

    def evaluate(self, times: np.ndarray, states: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`Terms` for each row."""
        return map_runs(_terms, [self.terms], [self.theta, self.limits], [times, states, u])

    def outputs(self, states: np.ndarray, u: np.ndarray) -> np.ndarray:
        return map_runs(_outputs, [self.terms, self.system], [self.theta], [self.times, states, u])

    def _theta_under(self, u: np.ndarray) -> np.ndarray:
        theta = self.theta.copy()
        theta[list(self.terms.places)] = u
        return theta

    def start_under(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.start(self._theta_under(u)))

    def jumps(self) -> np.ndarray:
        """The times at which a rate, a cost or a limit jumps or bends."""
        point = self.start, (self.lower + self.upper) / 2

        def total(t: Any, y: Any, p: Any) -> dict[str, Any]:
            terms = self.terms(self.theta, self.limits, t, *(x * y.x for x in point))
            return {"x": jnp.nan_to_num(terms, posinf=0, neginf=0).sum()}

        probe = ef.Model("terms", ["x"], rhs=total, initial={"x": 1})
        sources = (self.system, self.theta), (probe.system, probe.theta)
        ends = self.times[0], self.times[-1]
        return np.concatenate(
            [system.all_jumps(*ends, theta[None])[0] for system, theta in sources]
        )

    def intervals(self, mesh: np.ndarray) -> np.ndarray:
        """The interval of `times` that each element of a mesh lies in."""
        return np.searchsorted(self.times, mesh[:-1], "right") - 1

    def by_control(self, policy: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.controls.values()])
        parts = zip(self.controls.items(), np.split(policy, ends[:-1], axis=1), strict=True)
        return {name: part.reshape(-1, *shape) for (name, shape), part in parts}

    def states(self, policy: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The path under a policy; NaN if it cannot be followed."""
        if (policy == policy[0]).all():
            problem = replace(self.base, theta=self._theta_under(policy[0])[None])
        else:
            schedules = {
                name: ef.Schedule(dict(zip(self.keys[:-1], values, strict=True)))
                for name, values in self.by_control(policy).items()
            }
            problem = ef.Batch(self.model.with_params(**schedules)).problem(self.keys, rtol=_RTOL)
        return ef.Batch.solve(replace(problem, times=times, y0=self.start[None])).y[0]

    def path(self, policy: np.ndarray, mesh: np.ndarray) -> Path:
        """Simulate a policy, and measure it."""
        times = inside(mesh, _NODES)
        order = len(_NODES) - 1
        found = self.states(policy, np.r_[np.c_[mesh[:-1], times[:, 1:-1]].ravel(), mesh[-1]])
        rows = order * np.arange(len(times))[:, None] + np.arange(order + 1)
        u = np.repeat(policy[self.intervals(mesh)], order + 1, axis=0)
        terms = self.evaluate(times.ravel(), found[rows.ravel()], u).reshape(*times.shape, -1)
        exact = self.evaluate(mesh, found[::order], np.vstack([u[:: order + 1], u[-1]]))
        final, ends = exact[-1, 0], exact[:, self.constraints]
        parts = np.diff(mesh)[:, None] * (_WEIGHTS @ terms[..., self.integrals])
        return Path(
            found[::order],
            parts[:, 0].sum() + final,
            np.abs(parts[:, 0]).sum() + abs(final),
            parts[:, 1:].sum(axis=0),
            np.max([terms[..., self.constraints].max(axis=1), ends[:-1], ends[1:]], axis=0),
        )

    def overshoot(self, path: Path) -> np.ndarray:
        """How far a path goes past each of `titles`."""
        return np.r_[path.excess.max(axis=0), path.spent - self.allowed]


def inside(mesh: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Times in each element. Those at its ends lie just within, where a rate may jump."""
    first, last = mesh[:-1, None], mesh[1:, None]
    nudge = np.minimum(8 * (np.asarray(beside(mesh[-1], 1)) - mesh[-1]), (last - first) / 100)
    return np.clip(first + shares * (last - first), first + nudge, last - nudge)


def _read_keys(time: Any) -> np.ndarray:
    """Checked times as numbers or dates."""
    given = np.asarray(time)
    if given.dtype.kind in "iuf":
        return given.astype(float)
    try:
        return given.astype("datetime64[ns]")
    except ValueError:
        return given.astype(float)


def _read_budgets(budgets: Any) -> dict[Any, float]:
    try:
        found = {key: float(limit) for key, limit in ({} if budgets is None else budgets).items()}
        if np.isfinite(list(found.values())).all():
            return found
    except (AttributeError, TypeError, ValueError):
        pass
    raise ef.InputError(
        f"budgets must map rates to finite limits, as {{'u*S': 500}} does, but is {budgets!r:.80}."
    )


def _terms(terms: Terms, *arguments: Any) -> jax.Array:
    return terms(*arguments)


def _outputs(terms: Terms, system: ef.System, theta: Any, t: Any, y: Any, u: Any) -> jax.Array:
    return system.output_values(t, y, terms.steered(theta, u))
