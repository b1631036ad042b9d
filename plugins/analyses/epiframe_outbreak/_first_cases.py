"""First cases in a state that empties only through a delay, such as a fixed infectious period.

Nobody was infected before the start, so the delay would never take them out. They entered at the
start: the model gains a pulse in the delay's source, too short to tell from an instant.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs, scatter

# The pulse lasts about this share of a lag. Powers of two keep its ends, and so its area, exact.
# Under a fixed lag it is centred on its time, which leaves an error of the square of this share.
_WIDTH = 2.0**-21
# A chain takes it just after the start, where far shorter times can be told apart.
_CHAIN_WIDTH = 2.0**-34
# Gradients that agree to this share are those of one source.
_SAME = 1e-9
_NAMES = ("first_cases_from", "first_cases_to", "first_cases_rate")


def with_first_cases(batch: ef.Batch, problem: ef.Problem, wanted: bool) -> tuple[ef.Problem, bool]:
    """The problem, with its pulses if `wanted`; and whether a delay empties an infected state."""
    model = batch.model
    system = model.system
    scale = system.structure.scales(np.nan_to_num(problem.theta), batch.y0)
    slopes = map_runs(_slopes, [system.at_rest], [], [problem.theta, scale, batch.y0])
    found = [
        _pulses(system, y0, _Slopes(*(a[run] for a in slopes)))
        for run, y0 in enumerate(batch.y0 * wanted)
    ]
    pulses = np.array([run for run, _ in found])
    emptied = any(marked for _, marked in found)
    pulses = pulses[:, :, pulses[:, 2].any(axis=(0, 2))]
    if not pulses.size:
        return problem, emptied

    names = [f"{name}_{len(model.params)}" for name in _NAMES]
    given = model.arguments
    delays = {
        name: replace(delay, source=_pulsed(delay.source, system.delays.index(name), names))
        for name, delay in given["delays"].items()
    }
    params = given["params"] | dict(zip(names, pulses[0], strict=True))
    given |= {"params": params, "delays": delays}
    pulsed = ef.Model(**given).with_params(**model.varying)
    own, schedules = np.split(problem.theta, [system.params.size], axis=1)
    theta = np.hstack([own, pulses.reshape(len(own), -1), schedules])
    past: Any = problem.history
    history = ef.History.before(pulsed, dict.fromkeys(np.array(system.states.names)[~past.held], 0))
    rates = ef.Batch(pulsed).problem([0, 1], totals="infections").rates
    return replace(problem, rates=rates, theta=theta, history=history), True


def _pulsed(source: Any, places: np.ndarray, names: list[str]) -> Callable[..., Any]:
    def pulsed(t: Any, y: Any, p: Any) -> Any:
        first, last, rate = (p[name][:, places] for name in names)
        own = y[source] if isinstance(source, str) else jnp.asarray(source(t, y, p))
        return own + jnp.where((t >= first) & (t < last), rate, 0).sum(axis=0)

    return pulsed


class _Slopes(NamedTuple):
    """Those of one run, at a state with nothing special about it, by relative changes of that."""

    present: np.ndarray
    past: np.ndarray
    source: np.ndarray
    lags: np.ndarray
    surviving: np.ndarray
    at_start: np.ndarray
    """`past` at the start; NaN where a pulse would change it."""


def _slopes(steady: Steady, theta: jax.Array, scale: jax.Array, y0: jax.Array) -> tuple[Any, ...]:
    system = steady.system
    states = system.states
    y = jnp.clip(scale * (0.1 + 0.2 * scatter(1, states.size)[0]), states.lower, states.upper)
    present, past, source = steady.linear(y, theta)
    tall = jnp.where(system.infected, scale / _WIDTH, y0)
    at_start, in_pulse = (
        jax.jacfwd(system.rhs, 3)(0.0, y0, theta, steady.delayed(x, theta)) for x in (y0, tall)
    )
    at_start = jnp.where(abs(in_pulse - at_start) <= _SAME * abs(at_start), at_start, jnp.nan)
    lags = steady.lags(theta)[0]
    return present * scale, past, source * scale, lags, steady.transfer(theta), at_start


def _pulses(system: ef.System, y0: np.ndarray, slopes: _Slopes) -> tuple[np.ndarray, bool]:
    """The beginnings, ends and heights of one run's pulses, by age and by element of the delays.

    The age is 0, or else the lag through which a state is entered.
    """
    lags = slopes.lags
    chain = system.at_rest.stages > 0
    ages = np.append(0, lags)[:, None]
    amounts = np.zeros((len(ages), len(lags)))
    emptied = False
    for state in np.flatnonzero(system.infected).tolist():
        exits = np.flatnonzero((slopes.past[state] < 0) & (lags > 0) & slopes.source.any(axis=1))
        # What reads nothing but the state is its own loss, however late.
        if not np.delete(slopes.source[exits], state, axis=1).any():
            continue
        emptied = True
        if not y0[state]:
            continue
        age, amount = _entry(system, slopes, state, exits)
        if np.isnan(amount).any() or (age and chain[[*exits, age - 1]].any()):
            ef.warn(
                f"It is not plain when the first cases in {system.states.names[state]} leave it "
                "through its delay, so they may stay for ever. Delay the whole inflow, as in "
                "ef.Delay(incidence, lag), or give history=."
            )
            continue
        amounts[age] += np.where(lags > ages[age], amount * y0[state], 0)
    width = np.where(chain, _CHAIN_WIDTH, _WIDTH) * 2 ** np.floor(
        np.log2(np.where(lags > 0, lags, 1))
    )
    first = -ages - np.where(chain, 0, width / 2)
    return np.array([first, first + width, amounts / width]), emptied


def _entry(
    system: ef.System, slopes: _Slopes, state: int, exits: np.ndarray
) -> tuple[int, np.ndarray]:
    """The age at which one case in `state` passed each source, and how much of each that is."""
    present, past, source, lags, surviving, at_start = slopes
    carriers = [k for k in exits if source[k, system.infected].any()]
    unknown = 0, np.full(len(lags), np.nan)
    if not carriers:
        return unknown
    first = carriers[0]
    # The sources that are multiples of the first. They all get the pulse.
    own = np.argmax(np.abs(source[first]))
    ratios = source[:, own] / source[first, own]
    alike = (np.abs(source - ratios[:, None] * source[first]) <= _SAME * np.abs(source)).all(axis=1)
    ratios = np.where(alike, ratios, 0)
    outflow = -(past[state] * surviving)[exits] @ source[exits]
    by = np.argmax(np.abs(outflow) * (np.arange(len(outflow)) != state))
    if not alike[carriers].all() or np.isnan(at_start[state, carriers]).any():
        return unknown
    if not alike[exits].all():
        # The inflow is put together from several delays, as in beta·S(t - τ)·I(t - τ).
        if (
            np.ptp(lags[exits])
            or system.at_rest.stages[exits].any()
            or present[state, by] * outflow[by] <= 0
        ):
            return unknown
        taken = -(at_start[state] * surviving * ratios)[carriers].sum()
        return (0, ratios * outflow[by] / present[state, by] / taken) if taken > 0 else unknown
    if (gain := present[state, by] / source[first, by]) > 0:
        return 0, ratios / gain
    entries = np.flatnonzero((past[state] > 0) & (ratios != 0))
    if len(entries) != 1:
        return unknown
    return 1 + entries[0], ratios / (past[state] * surviving * ratios)[entries[0]]
