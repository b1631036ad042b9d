"""diffrax's own `diffeqsolve` (Kidger, On Neural Differential Equations, 2021)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import epiframe as ef

# A derivative needs a bound on the steps when it is compiled, and each factor of 16 in that bound
# makes it slower.
_MOST_DIFFERENTIATED_STEPS = 16**4 - 1
# A step this short, as a share of the time, cannot be told from none.
_SHORTEST_STEP = 1e-15
# As a share of the span. diffrax's own choice divides by `atol`, which here may be all but 0.
_FIRST_STEP = 1e-5


class Diffrax(ef.Solver):
    """diffrax's `diffeqsolve` with Tsit5; JAX can differentiate it in reverse mode too."""

    differentiable = True
    features = ("varying",)
    priority = 20

    def solve(self, problem: ef.Problem) -> ef.Solution:
        traced = any(isinstance(value, jax.core.Tracer) for value in vars(problem).values())
        steps = problem.max_steps
        if traced:
            known = not isinstance(steps, jax.core.Tracer)
            steps = min(steps, _MOST_DIFFERENTIATED_STEPS) if known else _MOST_DIFFERENTIATED_STEPS
        run = problem.times, problem.y0, problem.theta, problem.rtol, problem.atol, problem.max_step
        return ef.Solution(*_solve(problem.rates, int(steps), traced, *run))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    rates: Any,
    max_steps: int,
    traced: bool,
    times: Array,
    y0: Array,
    theta: Array,
    rtol: Array,
    atol: Array,
    max_step: Array,
) -> tuple[Array, Array, Array, Array]:
    import diffrax

    span = times[-1] - times[0]
    controller: Any = diffrax.PIDController(
        rtol,
        atol,
        dtmin=jax.lax.stop_gradient(_SHORTEST_STEP * span),
        dtmax=max_step,
        force_dtmin=False,
        norm=lambda errors: jnp.max(jnp.abs(errors)),
    )
    if (jumps := rates.system.jumps(theta)).size:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.sort(jumps))
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, theta: rates(t, y, theta)),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        jax.lax.stop_gradient(_FIRST_STEP * span),
        y0,
        theta,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        # The one adjoint that serves both modes.
        adjoint=diffrax.DirectAdjoint() if traced else diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    outcomes = {
        ef.Solution.OK: diffrax.RESULTS.successful,
        ef.Solution.MAX_STEPS: diffrax.RESULTS.max_steps_reached,
    }
    reached: Any = [found.result == result for result in outcomes.values()]
    status = jnp.select(reached, list(outcomes), ef.Solution.STALLED)
    ts: Any = found.ts
    ys: Any = found.ys
    return jnp.where(jnp.isfinite(ys[0]), ys[0], jnp.nan), status, ts[1][0], ys[1][0]
