"""The logarithm of the posterior density, as a function that JAX can trace and differentiate."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import compile_loop
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._noise import NOISES
from epiframe_inference._evidence._predict import Run, Structure, solved, with_slopes
from epiframe_inference._posterior._coordinates import Coordinates
from epiframe_inference._posterior._reverse import Grid, marched

# A trajectory may leave for where the model is hopeless, and must not linger there.
_MAX_STEPS = 50_000


class Form(NamedTuple):
    """All that shapes the kernels."""

    solver: ef.Solver
    steps: int
    """From node to node of a fixed grid; 0 for the `solver`."""
    structure: Structure
    noises: tuple[str, ...]
    unknowns: int
    """How many the model has. Those of the noise follow them."""


class Numbers(NamedTuple):
    run: Run
    grid: Grid | None
    coordinates: Coordinates
    observations: list[tuple[Any, ...]]
    """For each noise: the cells, what was seen, the spans, and the place of each one's spread."""
    spreads: Any
    """Those that are known. They follow the unknowns."""


def density_of(
    evidence: Evidence, coordinates: Coordinates, fixed: tuple[int, Grid] | None
) -> tuple[Form, Numbers]:
    """With the solver and the tolerances that the latest prediction needed, or a `fixed` grid."""
    series = evidence.compared.series
    count = len(evidence.unknowns.names)
    free = np.array([one.estimates_spread for one in series])
    places = np.where(free, count + np.cumsum(free) - 1, count + free.sum() + np.arange(len(free)))
    observations = {}
    for name, noise in NOISES.items():
        parts = [
            (one.cells, one.seen, one.spans, np.full(len(one.seen), place))
            for one, place in zip(series, places, strict=True)
            if one.noise is noise
        ]
        if parts:
            observations[name] = tuple(map(np.concatenate, zip(*parts, strict=True)))
    predict = evidence.predict
    steps, grid = fixed or (0, None)
    form = Form(predict.solver, steps, predict.structure, tuple(observations), count)
    run = predict.run._replace(may_yield=False, max_steps=min(predict.run.max_steps, _MAX_STEPS))
    spreads = np.array([one.spread or 1.0 for one in series], float)
    return form, Numbers(run, grid, coordinates, list(observations.values()), spreads)


def log_density(form: Form, numbers: Numbers, place: jax.Array) -> jax.Array:
    """Up to a constant; -inf where the model cannot be solved."""
    values = numbers.coordinates.values(place)[0][: form.unknowns]
    if numbers.grid is None:
        means = _forwards(form, numbers.run, values)
    else:
        means = marched(form.steps, form.structure, numbers.run, numbers.grid, values)
    return given_means(form.noises, numbers, place, means)


def given_means(noises: tuple[str, ...], numbers: Numbers, place: Any, means: Any) -> jax.Array:
    spreads = jnp.concatenate([numbers.coordinates.values(place)[0], numbers.spreads])
    total = numbers.coordinates.log_prior(place)
    for name, (cells, seen, spans, own) in zip(noises, numbers.observations, strict=True):
        total += NOISES[name].log_density(seen, means.ravel()[cells], spreads[own], spans).sum()
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def _forwards(form: Form, run: Run, values: jax.Array) -> jax.Array:
    """The means, with derivatives that reverse mode can use, though the solver's loop has none."""

    def plain(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        means, solution = solved(form.solver, form.structure, run, values)
        return means, jnp.asarray(solution.status == ef.Solution.OK)

    fixed = jax.lax.stop_gradient(values)
    means, slopes, done = with_slopes(plain, fixed)
    return jnp.where(
        done, means + jnp.sum((values - fixed)[:, None, None] * slopes, axis=0), jnp.nan
    )


@partial(compile_loop, statics=1)
def with_gradient(form: Form, numbers: Numbers, place: jax.Array) -> tuple[Any, Any]:
    return jax.value_and_grad(partial(log_density, form, numbers))(place)


@partial(compile_loop, statics=1)
def from_prediction(
    noises: tuple[str, ...], numbers: Numbers, place: Any, means: Any, slopes: Any
) -> Any:
    """The same from the means and their slopes, which saves compiling the solver again."""

    def density(place: jax.Array) -> jax.Array:
        values = numbers.coordinates.values(place)[0][: slopes.shape[-1]]
        return given_means(
            noises, numbers, place, means + slopes @ (values - jax.lax.stop_gradient(values))
        )

    return jax.value_and_grad(density)(place)
