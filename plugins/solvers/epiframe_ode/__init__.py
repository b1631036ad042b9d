"""Solvers for ordinary differential equations."""

import epiframe as ef
from epiframe_ode._bdf import Bdf
from epiframe_ode._diffrax import Diffrax
from epiframe_ode._runge_kutta import RungeKutta
from epiframe_ode._scipy import Lsoda

__all__: list[str] = []


@ef.hookimpl
def epiframe_solvers() -> dict[str, ef.Solver]:
    return {
        "tsit5": RungeKutta("Tsit5", 100, "Explicit Runge–Kutta of order 5: the default."),
        "dopri8": RungeKutta(
            "Dopri8", 50, "Explicit Runge–Kutta of order 8, for tight tolerances."
        ),
        "kvaerno5": RungeKutta(
            "Kvaerno5", 40, "Implicit Runge–Kutta of order 5, for stiff equations.", stiff=True
        ),
        "bdf": Bdf(),
        "diffrax": Diffrax(),
        "scipy": Lsoda(),
    }
