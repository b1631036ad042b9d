"""R0 at the disease-free state, with the words for each way in which it can be undefined."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs
from epiframe_stability._disease_free import DiseaseFree, disease_free
from epiframe_stability._invariants import Slice, find_slice, moving_slice, residual
from epiframe_stability._newton import whole_region
from epiframe_stability._next_generation import next_generation
from epiframe_stability._roots import derivatives

_REASONS = {
    "no_disease_free": (
        "The model has no disease-free equilibrium within its bounds: without infection the "
        "population does not come to rest, and may grow without bound. Write the model in shares, "
        "limit its growth, or choose a state with at=. Count deaths by a named flow, not a state."
    ),
    "growing": (
        "The model has no stable disease-free state: without infection the healthy population "
        "grows without bound from its equilibrium. Limit its growth, or choose a state with at=."
    ),
    "imported": (
        "The model has no disease-free state: infected states gain even when all are 0. Set the "
        "import of infection to 0, or list every infected state in Model(infected=[...])."
    ),
    "ambiguous": (
        "The model has several disease-free states, and its start does not settle which one is "
        "meant: it is not plain where its infected came from. Choose one with "
        "at={state: value, ...}."
    ),
    "not_finite": (
        "The rates have no finite derivative at the disease-free state. Look for 0/0 or a root of "
        "an infected state, or choose another state with at=."
    ),
    "endless": (
        "R0 is not finite: the infected do not die out even without new infections (the matrix V "
        "is singular or unstable). Give each infected state a way out, and count every gain from "
        "outside the infected states as a new infection."
    ),
    "negative": (
        "The next-generation matrix has negative entries, so its radius is no threshold. "
        "Check that new infections are gains to infected states, and hold no losses."
    ),
}
# A state given by hand is at rest if its rates are this small beside their terms.
_AT_REST = 1e-6


class Invasion(NamedTuple):
    free: DiseaseFree
    number: np.ndarray
    matrix: np.ndarray
    transitions: np.ndarray
    status: np.ndarray
    undeclared: np.ndarray


def read_at(model: ef.Model, who: str, at: Any) -> np.ndarray | None:
    """Check that R0 makes sense for the model, and read the state that the user chose."""
    model.system.require_infections(who)
    y = None if at is None else model.system.states.pack(at, "at")
    if y is not None and (sick := np.flatnonzero(model.system.infected & (y != 0))).size:
        name = model.system.states.names[sick[0]]
        raise ef.InputError(f"`at` must be disease-free, but has {name} = {y[sick[0]]:g}.")
    return y


def invade(steady: Steady, theta: np.ndarray, y0: np.ndarray, at: np.ndarray | None) -> Invasion:
    """R0 of each run, at the state `at` or else at its own disease-free state."""
    free = disease_free(steady, theta, y0) if at is None else _chosen(steady, theta, at)
    found = next_generation(steady, free.y, theta, free.region.scale)
    status = np.where(free.status == "ok", found.status, free.status)
    return Invasion(free, *found._replace(status=status))


def _chosen(steady: Steady, theta: np.ndarray, at: np.ndarray) -> DiseaseFree:
    y = np.tile(at, (len(theta), 1))
    size = len(at)
    region = whole_region(steady, theta, y)
    region = region._replace(
        part=find_slice(steady, theta, y, region.scale, steady.system.infected)
    )
    value, _, terms = derivatives(steady, region, y)
    moving = ~(np.abs(value) <= _AT_REST * terms).all(axis=1)
    if moving.any():
        ef.warn(
            "The state given as `at` is not an equilibrium, so the result is the reproduction "
            "number at that instant, not a threshold."
        )
    # A state that is not at rest stays where it is put, whatever the parameters.
    part = region.part
    part.replaced[moving] = True
    part.totals[moving] = at
    part.weights[moving] = np.eye(size, part.weights.shape[2])
    return DiseaseFree(y, np.full(len(y), "ok"), np.zeros(len(y), bool), region, None)


def warn_if_oscillating(invasion: Invasion) -> None:
    if (invasion.free.oscillating & (invasion.status == "ok")).any():
        ef.warn(
            "Without infection the population oscillates round the disease-free state and does "
            "not settle, so R0 = 1 there need not be the threshold for invasion."
        )


def refuse_alone(batch: ef.Batch, invasion: Invasion, status: np.ndarray, **more: str) -> str:
    """The reason for the first failure. For a single run it is a mistake in the call: raise it."""
    states = batch.model.system.states
    feeding = invasion.undeclared.max(axis=0)
    names = ", ".join(field.name for field in states if feeding[states.index(field.name)].any())
    undeclared = (
        f"Infection passes through {names}, which is not in infected=, so R0 would be no "
        "threshold. List every state that carries it: exposed, latent, vectors and reservoirs."
    )
    reasons = _REASONS | more | {"undeclared": undeclared}
    reason = next((reasons[word] for word in status if word != "ok"), "")
    if not batch.y0.any() and not np.nan_to_num(invasion.number).any():
        empty = "The model's start is all 0, so there may be no one to infect: give it initial=."
        if reason:
            reason += f" {empty}"
        else:
            ef.warn(f"R0 is 0. {empty}")
    if reason and not batch.sizes:
        raise ef.InputError(reason)
    return reason


def along_branch(
    function: Callable[..., Any],
    model: ef.Model,
    theta: np.ndarray,
    y0: np.ndarray,
    free: DiseaseFree,
    *more: Any,
) -> Any:
    """For each run, `function(steady, state, theta, part, scale, *more)`.

    `state(theta)` is the disease-free state, exact to first order in the parameters.
    """
    steady = model.system.at_rest
    (_, part, _, _, scale) = free.region
    size = free.y.shape[1]
    conserving = bool((part.replaced & ~steady.system.infected).any())
    drift = np.zeros((len(theta), size if conserving else 0, theta.shape[1]))
    pinned = np.broadcast_to(steady.system.infected, free.y.shape)
    if free.returns is not None:
        # Infected states that are not returned count in the totals, whose weights may move.
        pinned = pinned & (free.returns.diagonal(0, 1, 2) == 0)
        drift = free.returns @ _start_slopes(model, theta, y0)
        start = (free.returns @ y0[..., None])[..., 0]
    else:
        start = free.y
    runs = [free.y, theta, scale, start, drift, pinned, *part, *more]
    return map_runs(_with_state, [function, steady], [], runs, max(1, 4096 // size**2))


def moved_start(model: ef.Model, theta: np.ndarray, y0: np.ndarray, other: np.ndarray) -> Any:
    """The starts `y0` of `theta`, at the parameters `other`; an element set by `over` stays."""
    return np.where(_follows(model, theta, y0), model.start(other), y0)


def _follows(model: ef.Model, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    return np.isclose(model.start(theta), y0, rtol=1e-12, atol=0)


def _start_slopes(model: ef.Model, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    """How each run's start changes with the parameters; an element set by `over` does not."""
    try:
        slopes = jax.vmap(jax.jacfwd(model.start))(theta)
    except ef.InputError:  # A start that JAX cannot trace is taken as fixed.
        return np.zeros((*y0.shape, theta.shape[1]))
    return np.where(_follows(model, theta, y0)[..., None], slopes, 0)


def _with_state(
    function: Callable[..., Any], steady: Steady, y: Any, theta: Any, scale: Any, *rest: Any
) -> Any:
    (start, drift, pinned) = rest[:3]
    part = Slice(*rest[3:6])
    infected = steady.system.infected
    jacobian = jax.jacfwd(lambda y: residual(steady, y, theta, part))(y)

    def state(other: Any) -> Any:
        moved = part
        if len(drift):
            pivots = part._replace(replaced=part.replaced & (pinned | ~infected))
            weights = moving_slice(steady, other, pivots, scale, pinned)
            weights = jnp.where(infected[:, None], part.weights, weights)
            held = steady.contents(start + drift @ (other - theta), other)
            moved = Slice(part.replaced, weights, jnp.where(infected, 0, weights @ held))
        change = residual(steady, y, other, moved)
        return y - jnp.linalg.solve(jacobian, change - jax.lax.stop_gradient(change))

    return function(steady, state, theta, part, scale, *rest[6:])


def perron(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The left and right vectors of each matrix's rightmost eigenvalue, and if it is simple."""
    matrix, rows = np.nan_to_num(matrix), np.arange(len(matrix))
    vectors = []
    for side in (matrix.mT, matrix):
        values, columns = np.linalg.eig(side)
        vectors.append(np.abs(columns[rows, :, values.real.argmax(axis=1)]))
    top = values.real.max(axis=1, keepdims=True)
    simple = (np.abs(values - top) <= 1e-7 * np.abs(top)).sum(axis=1) == 1
    return vectors[0], vectors[1], simple
