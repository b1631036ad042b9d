"""What identifies a model's equations in a store: their values at fixed points.

Source text misses the variables that a function closes over, and a JAX program changes from one
release to the next. Values do neither. The points come from a hash of each name, and so depend on
no random generator and no order of declaration. They span many decades, and lie on both sides of
each constant in the equations, where a switch would be.

The points are part of the store's format: a change to `_points` needs a new format version.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epiframe._errors import InputError
from epiframe._model._model import Model
from epiframe._model._system import System
from epiframe._numerics._compile import compile_loop
from epiframe._numerics._programs import opened

# Half the general points are near the model's own numbers, and half are decades away.
_NEAR = _FAR = 32
_MOST_SWITCHES = 24
_SWITCH_OFFSET = 1e-4
# Rounding differs between releases and processors, and cancellation can magnify it at a point or
# two. Other equations differ slightly at many points, or grossly at some.
_TIGHT_RTOL = 1e-9
_MAX_DIFFERING_SHARE = 0.25
_LOOSE_RTOL = 1e-3
# The share of a function's typical size below which a value is only what rounding left of zero.
_NEGLIGIBLE = 1e-11
_DIGITS = 13


def constants(model: Model) -> tuple[list[float], str]:
    """The numbers at which the equations might switch, and a hash of all the numbers in them."""
    arrays = list(_constants_of_system(model.system))
    if callable(model._initial) and start_is_traceable(model):
        arrays += _constants_in(jax.make_jaxpr(model.start)(model.theta))
    # In a table, order counts. Short arrays of whole numbers are the model's own masks and indices.
    tables = [
        [f"{x:.{_DIGITS}g}" for x in array.ravel().tolist()]
        for array in arrays
        if array.size
        > (1 if np.modf(array)[0].any() else max(model.system.states.size, model.theta.size))
    ]
    arrays = [array for array in arrays if array.dtype.kind == "f"]
    single = np.unique([array.item() for array in arrays if array.size == 1])
    single = single[np.isfinite(single) & (single != 0)]
    if len(single) > _MOST_SWITCHES:
        single = single[np.linspace(0, len(single) - 1, _MOST_SWITCHES).astype(int)]
    # 0, 1 and signs come and go with the way that a sum is written.
    every = np.unique(np.abs(np.concatenate([[], *(array.ravel() for array in arrays)])))
    numbers = [f"{x:.{_DIGITS}g}" for x in every if x not in (0, 1)]
    text = json.dumps(numbers + sorted(set(map(" ".join, tables))))
    return single.tolist(), hashlib.sha256(text.encode()).hexdigest()


def start_is_traceable(model: Model) -> bool:
    try:
        jax.eval_shape(model.start, model.theta)
    except InputError:
        return False
    return True


def values(model: Model, switches: Sequence[float]) -> dict[str, list[float | None]]:
    """Each of the model's functions at the points, with None for what is not finite."""
    system = model.system
    t, y, theta, delayed = _points(model, switches)
    rates, new, flows, outputs, sources, means, decays, *events = _evaluate(
        system, t, y, theta, delayed
    )
    starts = np.broadcast_to(model.start(), y.shape)
    if callable(model._initial) and start_is_traceable(model):
        starts = jax.vmap(model.start)(theta)
    tables = {
        "rate of": (system.states.names, rates),
        "new infections in": (system.states.names, new),
        "start of": (system.states.names, starts),
        "flow": (system.flows.names, flows),
        "output": (system.outputs.names, outputs),
        "source of": (system.delays.names, sources),
        "mean of": ([field.name for field in system.delays], means),
        "decay of": (system.delays.names, decays),
    }
    after = [*system.states.names, *(system.params.names[k] for k in system.events.held)]
    for k, table in enumerate(events[:-1]):
        tables[f"effect of events[{k}] on"] = after, table
    if events:
        tables["condition of"] = [f"events[{k}]" for k in range(len(system.events))], events[-1]
    return {
        f"{what} {name}": [float(f"{x:.{_DIGITS}g}") if np.isfinite(x) else None for x in column]
        for what, (names, table) in tables.items()
        for name, column in zip(names, np.asarray(table).T, strict=True)
    }


def agree(stored: list[float | None], current: list[float | None]) -> bool:
    """Whether two lists from `values` come from one function."""
    old = np.array(stored, float)
    new = np.array(current, float)
    if old.shape != new.shape or (np.isnan(old) != np.isnan(new)).any():
        return False
    sizes = np.abs(old[:_NEAR][np.isfinite(old[:_NEAR])])
    gap = np.abs(old - new) - _NEGLIGIBLE * (np.median(sizes) if len(sizes) else 0)
    size = np.maximum(np.abs(old), np.abs(new))
    slight = (gap > _TIGHT_RTOL * size)[:_NEAR]
    return not (gap > _LOOSE_RTOL * size).any() and slight.mean() <= _MAX_DIFFERING_SHARE


def _points(model: Model, switches: Sequence[float]) -> tuple[np.ndarray, ...]:
    system = model.system
    beside = np.repeat(np.array(switches, float), 4)
    count = _NEAR + _FAR + len(beside)
    far = (np.arange(count) >= _NEAR) & (np.arange(count) < _NEAR + _FAR)

    def column(
        name: str, scale: float, decades: float, signed: bool, parameter: bool
    ) -> np.ndarray:
        size, sign = _uniform(name, 2 * count).reshape(2, count)
        x = scale * np.where(far, 10 ** (decades * (2 * size - 1)), 0.1 + 1.2 * size)
        x = np.where(signed & (sign < 0.3), -x, x)
        # Each switch has four points: the parameters or all else lie just below or above it.
        place = np.arange(len(beside))
        rest = slice(_NEAR + _FAR, None)
        offset = np.where(place % 2, _SWITCH_OFFSET, -_SWITCH_OFFSET) * (1 + size[rest])
        x[rest] = np.where((place % 4 >= 2) == parameter, beside * (1 + offset), x[rest])
        return x

    def table(columns: list[Any]) -> np.ndarray:
        return np.array(columns).reshape(len(columns), count).T

    scale = np.abs(model.start()).max() or 1.0
    states = zip(system.states.names, system.states.lower < 0, strict=True)
    params = zip(system.params.names, model.theta, strict=False)
    # Schedules follow the parameters. Their dates have no number until a run starts.
    tail = model.theta[system.params.size :]
    tail = np.where(np.isnan(tail), np.arange(len(tail)), tail)
    return (
        column("time", 50.0, 4, False, False),
        table([column(f"state {name}", scale, 5, signed, False) for name, signed in states]),
        table(
            [column(f"parameter {name}", value or 0.5, 2, False, True) for name, value in params]
            + [np.full(count, value) for value in tail]
        ),
        table([column(f"delay {name}", scale, 5, False, False) for name in system.delays.names]),
    )


def _uniform(name: str, count: int) -> np.ndarray:
    """Numbers in [0, 1) that depend on `name` alone."""
    return np.frombuffer(hashlib.shake_256(name.encode()).digest(4 * count), "<u4") / 2.0**32


def _functions(
    system: System, t: jax.Array, y: jax.Array, theta: jax.Array, delayed: jax.Array
) -> tuple[Any, ...]:
    of_all = system.rhs, system.new_infections, system.flow_rates, system.output_values
    found = [function(t, y, theta, delayed) for function in of_all]
    point = t, y, theta, delayed
    events = [
        jax.numpy.concatenate(system.events.effect(k, *point)) for k in range(len(system.events))
    ]
    events += [system.events.conditions(*point)] if events else []
    return *found, system.sources(t, y, theta), *system.lags(theta), *events


@partial(compile_loop, statics=1)
def _evaluate(system: System, *points: jax.Array) -> tuple[Any, ...]:
    return jax.vmap(partial(_functions, system))(*points)


@lru_cache(maxsize=16)
def _constants_of_system(system: System) -> tuple[np.ndarray, ...]:
    zeros = map(np.zeros, system._shapes)
    return tuple(_constants_in(jax.make_jaxpr(partial(_functions, system))(*zeros)))


def _constants_in(item: object) -> Iterator[np.ndarray]:
    """Every array that is written into a program, at any depth."""
    if (program := opened(item)) is not None:
        jaxpr, constants = program
        yield from map(np.asarray, constants)
        for equation in jaxpr.eqns:
            yield from _constants_in([*equation.invars, *equation.params.values()])
    elif isinstance(item, core.Literal):
        yield np.asarray(item.val)
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _constants_in(part)
