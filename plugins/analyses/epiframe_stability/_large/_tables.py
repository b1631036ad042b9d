"""What `r0` and `equilibria` report of a large model, for each run of a batch."""

from typing import Any, NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, counted, map_runs
from epiframe_stability._branch import follows, traced_start
from epiframe_stability._classify import Verdicts, verdicts
from epiframe_stability._large._choice import Irregular
from epiframe_stability._large._invasion import Generation, SparseInvasion
from epiframe_stability._large._states import States

MOST_INFECTED = 2000
"""The next-generation matrix is not sparse, and is given for no more infected states than this."""
# A block of more states than this gives only its rightmost eigenvalues.
_MOST_DENSE = 1200
_NOISE = 1e-13


class Numbers(NamedTuple):
    """R0 with what goes with it, on a first axis of runs."""

    number: np.ndarray
    initial: np.ndarray
    free: np.ndarray
    slopes: np.ndarray
    simple: np.ndarray
    status: np.ndarray
    undeclared: np.ndarray
    doubt: np.ndarray
    at_rest: np.ndarray
    matrix: np.ndarray


def numbers(batch: ef.Batch, at: np.ndarray | None) -> Numbers:
    """R0 of each run, at the state `at` or else at its own disease-free state."""
    rows = [
        _number(batch.model, batch.theta[k], batch.y0[k], at) for k in counted(range(batch.size))
    ]
    return Numbers(*map(np.array, zip(*rows, strict=True)))


def _number(model: ef.Model, theta: np.ndarray, y0: np.ndarray, at: np.ndarray | None) -> Numbers:
    own = SparseInvasion(States(model, theta, y0))
    invasion = own if at is None else SparseInvasion(States(model, theta, at, fixed=True))
    states = invasion.states
    at_rest = at is None or states.check(at, theta)[1]
    free = invasion.disease_free(theta, at) if at_rest else None
    y: Any = at if free is None else free.y
    found = invasion.generation(y, theta)
    root = found.perron.root
    initial = own.generation(own.returns(y0), theta, root if root > 0 else None).perron.root
    slopes = np.full(len(theta), np.nan)
    if found.perron.simple:
        start = traced_start(model) if at is None else None
        slopes = invasion.slopes(y, free, found, start and (start, follows(model, theta, y0)))
    y = states.check(y, theta)[0] if found.status == "ok" else y * np.nan
    doubt = invasion.doubt if at is None else 0.0
    rest = found.perron.simple, found.status, found.undeclared, doubt, at_rest
    return Numbers(root, initial, y, slopes, *rest, _matrix(invasion, found))  # type: ignore[arg-type]


def _matrix(invasion: SparseInvasion, found: Generation) -> np.ndarray:
    count = int(invasion.states.infected.sum())
    if count > MOST_INFECTED:
        return np.empty((0, 0))
    return invasion.matrix(found) if found.status == "ok" else np.full((count, count), np.nan)


def equilibria(
    batch: ef.Batch, within: Any, starts: int | None, modes: int
) -> tuple[list[tuple[np.ndarray, ...]], int, bool]:
    """The columns of each equilibrium; the unfinished searches; whether all eigenvalues are in."""
    model = batch.model
    pieces = []
    unfinished, complete = 0, True
    for run in counted(range(batch.size)):
        theta = batch.theta[run]
        states = States(model, theta, batch.y0[run], within)
        states.require_idle_counters()
        found = states.search(theta) if starts is None else states.search(theta, starts)
        if not found.roots:
            raise Irregular("no isolated equilibrium was found")
        unfinished += found.unfinished
        for rank, y in enumerate(sorted(found.roots, key=lambda y: y[states.infected].sum())):
            columns, whole = _row(states, y, modes)
            pieces.append((np.array([run]), np.array([rank]), *columns))
            complete &= whole
    return pieces, unfinished, complete


def _row(states: States, y: np.ndarray, modes: int) -> tuple[list[np.ndarray], bool]:
    theta = states.theta
    entries = states.jacobian(y, theta)[1]
    found = states.spectrum(entries, states.totals, ~states.counters, _MOST_DENSE, modes)
    values = found.values[None]
    noise = np.full(
        values.shape,
        _NOISE * np.abs(entries[states.jacobian.rows == states.jacobian.columns]).max(),
    )
    if (np.abs(values) <= noise).any():
        raise Irregular("an equilibrium is singular, as on a continuum")
    y, at_rest, residual = states.check(y, theta)
    if not at_rest:
        raise Irregular("Newton's method ends where the rates do not vanish")
    # The eigenvalues add up to the trace, so where that is negative some are.
    falling = states.reduced(entries, states.totals, ~states.counters).diagonal().sum() < 0
    stable, kind = verdicts(values, noise, np.array([False]), np.array([False]), falling)
    judged = Verdicts(values, stable, kind, np.full((1, 10), np.nan), np.array([found.converged]))
    outputs = np.empty((1, 0))
    if states.steady.system.outputs.size:
        outputs = map_runs(Steady.outputs, [states.steady], [], [y[None], theta[None]])
    return [y[None], *judged, np.array([residual]), outputs], found.complete
