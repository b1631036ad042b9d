"""diffrax's own `diffeqsolve` (Kidger, On Neural Differential Equations, 2021)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import epiframe as ef
from epiframe.numerics import Switching, Triggers, compile_loop

# A derivative needs a bound on the steps when it is compiled, and each factor of 16 in that bound
# makes it slower.
_MOST_DIFFERENTIATED_STEPS = 16**4 - 1
_MOST_TRACED_JUMPS = 1023
# As a share of the span: switches on the state are reached to within this, and then moved onto.
_BLUR = 1e-11
# A step this short, as a share of the time, cannot be told from none.
_SHORTEST_STEP = 1e-15
# As a share of the span. diffrax's own choice divides by `atol`, which here may be all but 0.
_FIRST_STEP = 1e-5


class Diffrax(ef.Solver):
    """diffrax's `diffeqsolve` with Tsit5; JAX can differentiate it in reverse mode too."""

    differentiable = True
    features = ("varying", "events")
    priority = 20

    def solve(self, problem: ef.Problem) -> ef.Solution:
        traced = any(isinstance(value, jax.core.Tracer) for value in vars(problem).values())
        steps = problem.max_steps
        if traced:
            known = not isinstance(steps, jax.core.Tracer)
            steps = min(steps, _MOST_DIFFERENTIATED_STEPS) if known else _MOST_DIFFERENTIATED_STEPS
        run = problem.times, problem.y0, problem.theta, problem.rtol, problem.atol, problem.max_step
        span = problem.times[0], problem.times[-1]
        if traced:
            jumps = problem.system.jump_table(*span, problem.theta, _MOST_TRACED_JUMPS)
        else:
            jumps = problem.system.all_jumps(*span, np.asarray(problem.theta)[None])[0]
        y, status, t_stop, y_stop, events = _solve(problem.rates, int(steps), traced, *run, jumps)
        return ef.Solution(y, status, t_stop, y_stop, event_times=events)


@partial(compile_loop, statics=3)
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
    jumps: Array,
) -> tuple[Any, ...]:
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
    if len(jumps) > 1:
        inside = jnp.where(jumps < times[-1], jumps, times[-1] + span)
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.sort(inside))

    def field(t: ArrayLike, y: Array, theta: Array) -> Array:
        return rates(t, y, theta)

    solver: Any = diffrax.Tsit5()
    if switching := Switching.of(rates, len(y0), len(theta)):
        from epiframe_ode._diffrax_switches import Switched

        solver = Switched(switching, rtol, atol, jax.lax.stop_gradient(_BLUR * span))
    if triggers := Triggers.of(rates, len(y0), len(theta)):
        from epiframe_ode._diffrax_events import Eventful

        agenda, y0 = triggers.start(times[0], y0, theta)
        solver = Eventful(triggers, solver if switching else None, agenda, rtol, atol)
    subs = [diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        times[0],
        times[-1],
        jax.lax.stop_gradient(_FIRST_STEP * span),
        y0,
        theta,
        saveat=diffrax.SaveAt(subs=subs, solver_state=bool(triggers)),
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
    status = jnp.where(jnp.isfinite(jumps[-1]), ef.Solution.FAILED, status)
    events = None
    if triggers:
        state: Any = found.solver_state
        events = state[0].times
        status = jnp.where(state[0].piled_up, ef.Solution.PILED_UP, status)
    ts: Any = found.ts
    ys: Any = found.ys
    return jnp.where(jnp.isfinite(ys[0]), ys[0], jnp.nan), status, ts[1][0], ys[1][0], events
