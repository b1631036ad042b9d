"""R0 at the disease-free state, with the words for each way in which it can be undefined."""

from typing import Any, NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import Steady
from epiframe_stability._disease_free import DiseaseFree, disease_free
from epiframe_stability._fate import follow
from epiframe_stability._invariants import counters, find_slice
from epiframe_stability._newton import newton, whole_region
from epiframe_stability._next_generation import next_generation
from epiframe_stability._rest import read_state
from epiframe_stability._returns import returning
from epiframe_stability._roots import derivatives

_REASONS = {
    "no_disease_free": (
        "The model has no disease-free equilibrium within its bounds: without infection the "
        "population does not come to rest, and its shares do not settle. Widen the bounds, "
        "limit its growth, or choose a state with at=."
    ),
    "growing": (
        "The model has no stable disease-free state: without infection the healthy population "
        "grows without bound, and its shares do not settle. Choose a state with at=."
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
    "several": (
        "The model has several disease-free states, and its start comes to rest at none of them. "
        "Choose one with at={state: value, ...}."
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
    "no_cycle": (
        "The model has no disease-free cycle: without infection its start does not come to repeat "
        "itself with the period. The population may grow, die out, or oscillate by itself. Choose "
        "another start with at=."
    ),
    "failed": (
        "A small infection cannot be followed over one period. Simulate the model for one, to see "
        "where its equations fail."
    ),
    "negative": (
        "The next-generation matrix has negative entries, so its radius is no threshold. "
        "Check that new infections are gains to infected states, and hold no losses."
    ),
}
NOT_AT_REST = (
    "The state given as `at` is not an equilibrium, so the result is the reproduction number at "
    "that instant, not a threshold."
)
# A state given by hand is at rest if its rates are this small beside their terms.
_AT_REST = 1e-6
# R0 has reached its limit along a path once it changes by no more than this share.
_CONVERGED = 1e-8
# First cases that are fewer than this share of those at risk may go back to any of them.
_NEGLIGIBLE = 1e-5


class Invasion(NamedTuple):
    free: DiseaseFree
    number: np.ndarray
    matrix: np.ndarray
    transitions: np.ndarray
    status: np.ndarray
    undeclared: np.ndarray
    drifting: np.ndarray
    """The population grows or dwindles for ever, and `free.y` has the shares that it nears."""
    unbounded: np.ndarray
    """R0 grows with it."""


def read_at(model: ef.Model, who: str, at: Any) -> np.ndarray | None:
    """Check that R0 makes sense for the model, and read the state that the user chose."""
    model.system.require_infections(who)
    y = None if at is None else read_state(model, at, "at")
    if y is not None and (sick := np.flatnonzero(model.system.infected & (y != 0))).size:
        name = model.system.states.names[sick[0]]
        raise ef.InputError(f"`at` must be disease-free, but has {name} = {y[sick[0]]:g}.")
    return y


def invade(
    model: ef.Model,
    theta: np.ndarray,
    y0: np.ndarray,
    at: np.ndarray | None,
    starts: int | None = None,
) -> Invasion:
    """R0 of each run, at the state `at` or else at its own disease-free state."""
    steady = model.system.at_rest
    free = disease_free(steady, theta, y0, starts) if at is None else _chosen(steady, theta, at)
    found = next_generation(steady, free.y, theta, free.region.scale)
    status = np.where(free.status == "ok", found.status, free.status).astype("U16")
    invasion = Invasion(free, *found._replace(status=status), *np.zeros((2, len(y0)), bool))
    read = ~steady.system.infected & ~counters(steady)
    extinct = ~free.y[:, read].any(axis=1) & y0[:, read].any(axis=1)
    open_ = extinct | np.isin(free.status, ["several", "growing", "no_disease_free"])
    if at is None and len(rows := np.flatnonzero(open_)):
        _follow_start(model, invasion, rows, y0[rows])
    return invasion


def returned_start(steady: Steady, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    """Each start with its infected put back where they came from."""
    if not y0[:, steady.system.infected].any():
        return y0
    return (returning(steady, whole_region(steady, theta, y0), y0)[0] @ y0[..., None])[..., 0]


def _follow_start(model: ef.Model, invasion: Invasion, rows: np.ndarray, y0: np.ndarray) -> None:
    """Settle those `rows` by what becomes of their starts."""
    steady = model.system.at_rest
    free = invasion.free
    region = free.region.take(rows)
    fate = follow(model, region.theta, returned_start(steady, region.theta, y0), region.scale)
    # What dwindles away ends at the equilibrium 0, unless its shares have an R0 of their own.
    gone = np.where(counters(steady), fate.end, 0.0)
    ended = np.where(fate.rests[:, None], fate.end, np.nan)
    ended = np.where((fate.size < 1)[:, None], gone, ended)
    y = newton(steady, region, ended[:, None])[:, 0]
    shares = np.where(counters(steady), fate.end, fate.end / fate.size[:, None])
    last, earlier, rescaled = (
        next_generation(steady, x, region.theta, region.scale).number
        for x in (fate.end, fate.earlier, shares)
    )
    converged = np.abs(last - earlier) <= _CONVERGED * np.maximum(last, fate.size > 1)
    # Under mass action R0 grows with the population, and can only be given for the start's size.
    unbounded = (fate.size > 1) & ~converged & np.isfinite(rescaled)
    drifting = unbounded | (np.isfinite(fate.size) & converged & ((last > 0) | (fate.size > 1)))
    same = np.abs(rescaled - last) <= _CONVERGED * last
    y[drifting] = np.where((same | unbounded)[:, None], shares, fate.end)[drifting]
    settled = np.isfinite(y).all(axis=1)
    found = next_generation(steady, y, region.theta, region.scale)
    for whole, part in zip((free.y, *invasion[1:]), (y, *found, drifting, unbounded), strict=True):
        whole[rows[settled]] = part[settled]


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
        ef.warn(NOT_AT_REST)
    # A state that is not at rest stays where it is put, whatever the parameters.
    part = region.part
    part.replaced[moving] = True
    part.totals[moving] = at
    part.weights[moving] = np.eye(size, part.weights.shape[2])
    return DiseaseFree(
        y, np.full(len(y), "ok"), np.zeros(len(y), bool), region, None, np.zeros(len(y))
    )


def warn_of_returns(doubts: np.ndarray) -> None:
    if (doubt := doubts.max(initial=0)) > _NEGLIGIBLE:
        ef.warn(
            "It is not plain where the start's infected came from, which leaves R0 uncertain by a "
            f"share of about {doubt:.0e}. Choose the disease-free state with at=."
        )


def warn_of_doubts(invasion: Invasion) -> None:
    """Say what makes R0 less than a plain threshold."""
    warn_of_returns(invasion.free.doubt[invasion.status == "ok"])
    if invasion.unbounded.any():
        ef.warn(
            "Without infection the population grows without bound, and R0 with it. R0 is given for "
            "the shares that it settles to, at the size of the start, and is no lasting threshold."
        )
    if (invasion.free.oscillating & (invasion.status == "ok")).any():
        ef.warn(
            "Without infection the population oscillates round the disease-free state and does "
            "not settle, so R0 = 1 there need not be the threshold for invasion."
        )


def reason_for(system: ef.System, status: np.ndarray, undeclared: np.ndarray, **more: str) -> str:
    """The words for the first `status` that is not "ok"."""
    states = system.states
    feeding = undeclared.max(axis=0)
    names = ", ".join(field.name for field in states if feeding[states.index(field.name)].any())
    more["undeclared"] = (
        f"Infection passes through {names}, which is not in infected=, so R0 would be no "
        "threshold. List every state that carries it: exposed, latent, vectors and reservoirs."
    )
    return next(((_REASONS | more)[word] for word in status if word != "ok"), "")


def refuse_alone(batch: ef.Batch, invasion: Any, status: np.ndarray, **more: str) -> str:
    """The reason for the first failure. For a single run it is a mistake in the call: raise it."""
    reason = reason_for(batch.model.system, status, invasion.undeclared, **more)
    if not batch.y0.any() and not np.nan_to_num(invasion.number).any():
        empty = "The model's start is all 0, so there may be no one to infect: give it initial=."
        if reason:
            reason += f" {empty}"
        else:
            ef.warn(f"R0 is 0. {empty}")
    if reason and not batch.sizes and status[0] != "failed":
        raise ef.InputError(reason)
    return reason
