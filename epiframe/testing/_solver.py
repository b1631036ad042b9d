"""The check of a solver: problems with closed forms, of each kind that it accepts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from epiframe._errors import ComputeError
from epiframe._model._declare import Delay, Event, Flow, Rate, Schedule, State
from epiframe._model._features import handled
from epiframe._model._model import Model
from epiframe._plugins import _registry
from epiframe._solver._batch import Batch
from epiframe._solver._simulate import simulate
from epiframe._solver._solver import Solver, takes
from epiframe.testing._result import require

_TIMES = np.linspace(0, 2, 9)
_RATES = np.array([0.5, 0.6])
_FAST = 1e7
_STEPS = 20_000
_RUNS = 4000
_FIRST_COUNT = 60
_MOST_ERRORS = 5  # standard errors
# Near the cube root of machine precision, where a central difference errs least.
_DIFFERENCE_STEP = 1e-5


class _Case(NamedTuple):
    what: str
    model: Model
    exact: Callable[[Any, Any], Any]
    """`x` from the time and the parameter `k`."""


def check_solver(solver: Solver | str, *, accuracy: float = 1e-6) -> None:
    """Check a solver, or the one registered under a name, against closed forms.

    It gets each kind of problem that it accepts, alone and in a batch: ordinary ones, with a jump
    in time too, a fixed lag, a chain and events.
    It must not report a path through a blow-up. If it claims
    to be `stiff` or `differentiable`, that is tried too. A solver for chance must give the
    distribution of a process of deaths.

    Args:
        solver: The solver, or its name.
        accuracy: The relative error allowed at the default tolerances.
    """
    method = _registry.find("solver", solver) if isinstance(solver, str) else solver
    require(isinstance(method, Solver), f"{solver!r} is not an instance of ef.Solver.")
    if "chance" in handled(method.features):
        return _check_chance(method)
    cases = [case for case in _cases(method.stiff) if takes(method, case.model.system)]
    require(cases, "The solver accepts no ordinary equation, fixed lag or chain.")

    def compare(got: np.ndarray, wanted: np.ndarray, what: str, allowed: float = accuracy) -> None:
        error = np.abs(got - wanted).max() / np.abs(wanted).max()
        require(error <= allowed, f"The relative error is {error:.1e} on {what}.")

    for what, model, exact in cases:
        ds = simulate(model, _TIMES, over={"k": _RATES}, solver=method, max_steps=_STEPS)
        compare(ds.x.values, exact(_TIMES, _RATES[:, None]), what)
    what, model, exact = cases[0]
    compare(simulate(model, _TIMES, solver=method).x.values, exact(_TIMES, _RATES[0]), what)
    if method.differentiable:
        problem = Batch(model).problem(_TIMES).take(0)
        slope = jax.jacfwd(lambda theta: method.solve(replace(problem, theta=theta)).y[:, 0])
        above = exact(_TIMES, _RATES[0] + _DIFFERENCE_STEP)
        below = exact(_TIMES, _RATES[0] - _DIFFERENCE_STEP)
        wanted = (above - below) / (2 * _DIFFERENCE_STEP)
        compare(slope(model.theta)[:, 0], wanted, f"the derivative of {what}", 100 * accuracy)

    explosive = Model("blow_up", ["x"], rhs=lambda t, y, p: {"x": y.x**2}, initial={"x": 1})
    if takes(method, explosive.system):
        try:
            simulate(explosive, [0, 2], solver=method, max_steps=_STEPS)
        except ComputeError:
            return
        raise AssertionError("x' = x² from 1 blows up at t = 1, but the solver reports t = 2.")


def _check_chance(method: Solver) -> None:
    """Those left of a number who each die at the rate k·t, or k, are binomial."""
    flows = {"k": lambda t: t, "k*t": lambda t: t**2 / 2}
    for rate, exposure in flows.items():
        model = Model(
            "check",
            ["x"],
            {"k": 0.5},
            flows=[Flow("x", None, f"{rate}*x")],
            initial={"x": _FIRST_COUNT},
        )
        if not takes(method, model.system, chance=True):
            require(rate != "k", "The solver accepts no model with constant rates.")
            continue
        many, few = (simulate(model, _TIMES, solver=method, runs=n).x.values for n in (_RUNS, 3))
        require(np.array_equal(many[:3], few), "A run's path depends on how many runs follow it.")
        left = np.exp(-0.5 * exposure(_TIMES[1:]))
        z = (many[:, 1:] - _FIRST_COUNT * left) / np.sqrt(_FIRST_COUNT * left * (1 - left))
        errors = np.abs([z.mean(axis=0), (z.var(axis=0) - 1) / np.sqrt(2)]) * np.sqrt(_RUNS)
        require(
            errors.max() < _MOST_ERRORS, f"The mean or the variance is wrong for deaths at {rate}."
        )


def _cases(stiff: bool) -> Iterator[_Case]:
    def decay(rate: Rate, params: dict[str, Any] | None = None, **more: Any) -> Model:
        states = {"x": State(bounds=(None, None))}
        values = {"k": _RATES[0]} | (params or {})
        flows = [Flow("x", None, rate, name="loss")]
        return Model("check", states, values, flows=flows, initial={"x": 1}, **more)

    def delayed(stages: int | None) -> Model:
        return decay(lambda t, y, p: p.k * y.past, delays={"past": Delay("x", 1, stages)})

    def chain(t: np.ndarray, k: np.ndarray) -> np.ndarray:
        turn = np.sqrt(k - 0.25)
        return np.exp(-t / 2) * (np.cos(turn * t) + (0.5 - k) / turn * np.sin(turn * t))

    yield _Case("x' = -k·x²", decay(lambda t, y, p: p.k * y.x**2), lambda t, k: 1 / (1 + k * t))
    yield _Case(
        "a rate that jumps at t = 0.6",
        decay(lambda t, y, p: p.k * p.u * y.x, {"u": Schedule({0: 1, 0.6: 3})}),
        lambda t, k: np.exp(-k * np.maximum(t, 3 * t - 1.2)),
    )
    yield _Case(
        "x' = -k·x(t - 1)", delayed(None), lambda t, k: 1 - k * t + (k * (t - 1).clip(0)) ** 2 / 2
    )
    yield _Case("a chain of one stage", delayed(1), chain)
    halving = Event({"x": lambda t, y, p: y.x / 2}, at=1)
    braking = Event({"u": 0.5}, when=lambda t, y, p: y.x < 1 / 4, name="brake")
    yield _Case(
        "an event at a time, and one on the state",
        decay(lambda t, y, p: p.k * p.u * y.x, {"u": 1}, events=[halving, braking]),
        lambda t, k: np.maximum(x := np.exp(-k * t) / (1 + (t >= 1)), np.sqrt(x / 4)),
    )
    if stiff:
        yield _Case(
            "a stiff equation",
            decay(lambda t, y, p: _FAST * (y.x - 1 / (1 + p.k * t)) + p.k / (1 + p.k * t) ** 2),
            lambda t, k: 1 / (1 + k * t),
        )
