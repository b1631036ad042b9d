"""The analysis `formulas`: SymPy's work, in a process that can be stopped, and its check."""

import json
import numbers
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import Expression, scatter, unroll
from epiframe_stability import _plots
from epiframe_stability._invariants import counters
from epiframe_stability._invasion import invade, read_at, reason_for
from epiframe_stability._rest import check_rest
from epiframe_stability._returns import generic_state

_MOST_STATES = 200
_MOST_OPERATIONS = 200_000
_LONGEST_WAIT = 86_400
# Formulas are checked at the model's values, and at values this share away.
_ASIDE = 1e-3
_AGREE = 1e-7
# Starting Python and SymPy takes up to this many seconds, which are not counted.
_START_UP = 3


@ef.Analysis(plot=_plots.formulas, features=("lags", "chains", "varying", "events"))
def formulas(model: ef.Model, *, at: Any = None, time_limit: float = 20) -> xr.Dataset:
    """The equations, their Jacobian, the disease-free state and R0, as formulas.

    Each is text that `sympy.sympify` reads, given the model's names as `locals`, and has been
    checked against the numerical answer. One that was not found is empty, with a warning.

    Args:
        model: The model.
        at: The disease-free state to use, as in `r0`.
        time_limit: The seconds that the algebra may take.

    Returns:
        `reproduction_number`; `rate` and `disease_free` along `state`; `jacobian` along `state` and
        `by_state`; and each again as `<name>_latex`.
    """
    system = model.system
    size = system.states.size
    if (
        isinstance(time_limit, bool)
        or not isinstance(time_limit, numbers.Real)
        or not 0 < float(time_limit) <= _LONGEST_WAIT
    ):
        raise ef.InputError(
            f"`time_limit` must be seconds, up to {_LONGEST_WAIT:,}, but is {time_limit!r:.80}."
        )
    if size > _MOST_STATES:
        raise ef.InputError(
            f"formulas takes up to {_MOST_STATES} states, and this model has {size}."
        )
    job, wanted = _job(model, at)
    found = _work(job | {"seconds": float(time_limit)})
    result = ef.Result(model)
    rows = result.axis("state", np.array(system.states.names), "state")
    columns = result.axis("by_state", np.array(system.states.names), "state to differentiate by")
    missing: dict[str, list[str]] = {}
    for name, dims, long_name in (
        ("reproduction_number", [], "basic reproduction number"),
        ("rate", [rows], "rate of change"),
        ("disease_free", [rows], "disease-free state"),
        ("jacobian", [rows, columns], "Jacobian"),
    ):
        part = found.get(name, {"fault": f"None was found in time_limit={time_limit:g} seconds."})
        if isinstance(wanted[name], str):
            part = {"fault": wanted[name]}
        elif "text" in part and not _agrees(part["values"], *wanted[name]):
            part = {"fault": "What was found does not agree with the numerical answer."}
        if "fault" in part:
            missing.setdefault(part["fault"], []).append(f"`{name}`")
        elif part.get("note"):
            ef.warn(part["note"])
        for suffix, key in (("", "text"), ("_latex", "latex")):
            texts = np.array(part.get(key, [""] * size ** len(dims)), str).reshape(
                [size] * len(dims)
            )
            result.add(name + suffix, dims, texts, long_name + ", in LaTeX" * bool(suffix))
    for reason, names in missing.items():
        ef.warn(f"There is no formula for {' or '.join(names)}. {reason}")
    return result.finish()


def _agrees(values: Any, wanted: np.ndarray, scale: Any) -> bool:
    got = np.array(values, float).reshape(wanted.shape)
    return bool(
        ((np.abs(got - wanted) <= _AGREE * (np.abs(wanted) + scale)) | np.isnan(wanted)).all()
    )


def _job(model: ef.Model, at: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the algebra starts from; and for each formula its values and their scale, or why not."""
    system = model.system
    steady = system.at_rest
    states, params, delays = system.states, system.params, system.delays
    theta = np.tile(model.theta, (2, 1))
    moved = theta[1, : params.size] * (1 + _ASIDE * (scatter(1, params.size)[0] - 0.5))
    theta[1, : params.size] = moved.clip(params.lower, params.upper)
    y0 = np.array(model.start(theta))
    scale = system.structure.scales(theta, y0)
    y = np.asarray(generic_state(steady, scale[0]))
    delayed = np.asarray(steady.delayed(y, theta[0])) / 2

    def everything(x: jax.Array) -> jax.Array:
        t, y, delayed, own = jnp.split(x, np.cumsum([1, states.size, delays.size]))
        theta = jnp.concatenate([own, model.theta[params.size :]])
        point = t[0], y, theta, delayed
        return jnp.concatenate(
            [
                system.rhs(*point),
                system.new_infections(*point),
                _start(model, theta),
                steady.transfer(theta) * system.sources(*point[:3]),
            ]
        )

    names = [
        "time" if "t" in states or "t" in params else "t",
        *states.names,
        *delays.names,
        *params.names,
    ]
    if (roots := unroll(everything, len(names), _MOST_OPERATIONS)) is None:
        raise ef.InputError(
            "formulas cannot write this model out: it has a Schedule, a loop, a computed index or "
            f"a rare function, or more than {_MOST_OPERATIONS:,} operations."
        )
    point = np.pi / 7, y, theta[0], delayed
    rates, jacobian = np.asarray(system.rhs(*point)), np.asarray(jax.jacfwd(system.rhs, 1)(*point))
    terms = np.abs(np.nan_to_num(jacobian)) @ np.abs(y)
    wanted: dict[str, Any] = {
        "rate": (rates, terms),
        "jacobian": (jacobian, terms[:, None] / scale[0] * _ASIDE),
    }
    job = {
        "names": names,
        "sizes": [states.size, delays.size],
        "steps": _steps(roots),
        "point": np.r_[point[0], y, delayed, theta[0, : params.size]].tolist(),
        "parameters": theta[:, : params.size].tolist(),
        "positive": ((theta[0, : params.size] > 0) | (params.lower >= 0)).tolist(),
    }
    try:
        more, free, number = _numerical(model, theta, y0, at)
    except ef.InputError as error:
        if at is not None:
            raise
        return job, wanted | dict.fromkeys(["disease_free", "reproduction_number"], str(error))
    wanted["disease_free"] = (
        (free, _ASIDE * scale) if np.isfinite(free).any() else "The population never comes to rest."
    )
    return job | more, wanted | {"reproduction_number": (number, _AGREE)}


def _start(model: ef.Model, theta: jax.Array) -> Any:
    try:
        return model.start(theta)
    except ef.InputError:  # JAX cannot trace it.
        return model.start()


def _numerical(
    model: ef.Model, theta: np.ndarray, y0: np.ndarray, at: Any
) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """What the algebra needs to know of the disease-free state; that state; and R0."""
    system = model.system
    steady = system.at_rest
    system.require_constant("A formula for R0")
    chosen = read_at(model, "A formula for R0", at)
    found = invade(model, theta, y0, chosen)
    if found.status[0] != "ok":
        raise ef.InputError(reason_for(system, found.status, found.undeclared))
    part = found.free.region.part.take(0)
    size = system.states.size
    returns = np.eye(size) if found.free.returns is None else found.free.returns[0]
    free = check_rest(steady, found.free.y, theta, found.free.region.scale).y
    job = {
        "infected": system.infected.tolist(),
        "counters": counters(steady).tolist(),
        "free": found.free.y.tolist(),
        "scale": found.free.region.scale[0].tolist(),
        "weights": part.weights[part.replaced & ~system.infected, :size].tolist(),
        "returns": returns.tolist(),
        "at": None if chosen is None else chosen.tolist(),
        "rests": not found.drifting[0],
    }
    return job, np.where(found.drifting[0], np.nan, free), found.number


def _steps(roots: list[Expression]) -> list[Any]:
    """The expressions as plain data: each an operation, and the numbers of earlier steps.

    The last step lists the roots.
    """
    numbers: dict[Expression, int] = {}
    steps: list[Any] = []
    waiting = list(roots)
    while waiting:
        part = waiting[-1]
        if missing := [operand for operand in part.operands if operand not in numbers]:
            waiting += missing
        elif waiting.pop() not in numbers:
            numbers[part] = len(steps)
            steps.append(
                [part.operation, *(numbers[x] for x in part.operands), *part.options.values()]
            )
    return [*steps, [numbers[root] for root in roots]]


def _work(job: dict[str, Any]) -> dict[str, Any]:
    """What the algebra has found by the time that it ends or is stopped."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("_algebra.py"))]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "PYTHONHASHSEED": "0",
    }
    try:
        done = subprocess.run(
            command,
            input=json.dumps(job).encode(),
            capture_output=True,
            env=environment,
            timeout=job["seconds"] + _START_UP,
        )
        output = done.stdout
        if done.returncode and not output:
            raise ef.ComputeError(f"SymPy failed: {done.stderr.decode(errors='replace')[-300:]}")
    except subprocess.TimeoutExpired as stopped:
        output = stopped.stdout or b""
    return dict(map(json.loads, output.split(b"\n")[:-1]))
