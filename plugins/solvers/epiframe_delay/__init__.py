"""Solvers for delay equations: the method of steps for fixed lags, and linear chains."""

import epiframe as ef
import epiframe_ode
from epiframe_delay._chain_solver import LinearChain
from epiframe_delay._linear_chain import linear_chain
from epiframe_delay._steps import MethodOfSteps

__all__ = ["linear_chain"]


@ef.hookimpl
def epiframe_solvers() -> dict[str, ef.Solver]:
    ordinary = epiframe_ode.epiframe_solvers()
    return {
        "steps": MethodOfSteps(100, "Method of steps of order 5, for fixed lags."),
        "steps_stiff": MethodOfSteps(40, "Implicit method of steps, for stiff equations.", True),
        "chain": LinearChain(ordinary["tsit5"], 100, "Linear chains, for delays with stages."),
        "chain_stiff": LinearChain(ordinary["kvaerno5"], 40, "Linear chains, for stiff equations."),
    }
