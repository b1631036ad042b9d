"""Say which rate, which flow and which term is not a number where a run stalled."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._model._system import System
from epiframe._numerics._compile import compile_loop
from epiframe._solver._solver import Problem

# A run stalls just short of where a rate is undefined. That is looked for this far ahead, as shares
# of the run's span.
_AHEAD = np.append(0, np.geomspace(1e-15, 1e-6, 10))
_MOST_NAMED = 8


def undefined_rate(problem: Problem, t: float, y: np.ndarray) -> str:
    """The message for one run that stalled in the state `y`; empty if its rates are all finite."""
    system = problem.system
    ahead = _AHEAD * (problem.times[-1] - problem.times[0])
    _, y, theta, _ = problem.rates.arguments(t, y, problem.theta)
    *points, rates = map(np.asarray, _ahead(system, t, y, theta, ahead))
    if np.isfinite(rates).all():
        return ""
    first = np.argmin(np.isfinite(rates).all(axis=1))
    time, state, delayed = (column[first] for column in points)
    names = np.array(system.states.names)[~np.isfinite(rates[first])][:_MOST_NAMED]
    return (
        f"The rate of {', '.join(names)} is NaN or infinite at t = {t:.6g}"
        f"{system.structure._undefined(time, state, theta, delayed)}. Look for a division "
        "by zero, or a root or logarithm of a negative number."
    )


@partial(compile_loop, statics=1)
def _ahead(
    system: System, t: jax.Array, y: jax.Array, theta: jax.Array, ahead: jax.Array
) -> tuple[jax.Array, ...]:
    """Points along the tangent, and the rates there. The present stands in for a delay's past."""

    def at(time: jax.Array, state: jax.Array) -> tuple[jax.Array, ...]:
        delayed = system.sources(time, state, theta)
        return time, state, delayed, system.rhs(time, state, theta, delayed)

    slope = jnp.nan_to_num(at(t, y)[-1], posinf=0, neginf=0)
    return jax.vmap(at)(t + ahead, y + ahead[:, None] * slope)
