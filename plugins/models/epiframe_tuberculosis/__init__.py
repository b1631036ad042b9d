"""Tuberculosis with fast and slow progression, relapse and exogenous reinfection."""

from typing import Any

import epiframe as ef

__all__: list[str] = []


def _rate(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, None), units="1/{time}", long_name=long_name)


def _share(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, 1), long_name=long_name)


_INFECTION = "(alpha*uninfected*infectious/n)"
_REINFECTION = "(pr*alpha*infectious*latent/n)"


def _tuberculosis() -> ef.Model:
    """Tuberculosis with relapse, and reinfection of the latently infected."""
    x = "uninfected"
    y_ = "infectious"
    z = "latent"
    w = "noninfectious"
    u = "recovered"
    long_names = {
        x: "uninfected",
        y_: "infectious cases",
        z: "latently infected",
        w: "non-infectious cases",
        u: "recovered",
    }
    return ef.Model(
        "tuberculosis",
        description="Tuberculosis with relapse, and reinfection of the latently infected.",
        time_unit="year",
        states={
            name: ef.State(units="people", long_name=text) for name, text in long_names.items()
        },
        params={
            "n": ef.Param(100, bounds=(0, None), units="people", long_name="population scale"),
            "inflow": ef.Param(2.22, bounds=(0, None), units="people/{time}", long_name="births"),
            "mu": _rate(0.0222, "natural death rate"),
            "mu1": _rate(0.3, "death rate from infectious disease"),
            "mu2": _rate(0.21, "death rate from non-infectious disease"),
            "alpha": _rate(6, "transmission rate"),
            "pr": _share(0.6, "relative risk of disease by reinfection"),
            "p": _share(0.1, "share of infections that progress fast"),
            "q1": _share(0.55, "infectious share of fast cases"),
            "q2": _share(0.55, "infectious share of reactivated cases"),
            "q3": _share(0.055, "infectious share of reinfected cases"),
            "beta": _rate(1e-4, "reactivation rate"),
            "delta": _rate(0.015, "rate of becoming infectious"),
            "delta0": _rate(0.2, "recovery rate of non-infectious cases"),
            "gamma0": _rate(0.2, "recovery rate of infectious cases"),
            "eps1": _rate(0.03, "rate of infectious relapse"),
            "eps2": _rate(0.03, "rate of non-infectious relapse"),
        },
        flows=[
            ef.Flow(None, x, "inflow"),
            ef.Flow(x, y_, f"p*q1*{_INFECTION}", "fast_infectious"),
            ef.Flow(x, w, f"p*(1 - q1)*{_INFECTION}", "fast_noninfectious"),
            ef.Flow(x, z, f"(1 - p)*{_INFECTION}", "latent_infection"),
            ef.Flow(z, y_, f"q3*{_REINFECTION} + q2*beta*latent"),
            ef.Flow(z, w, f"(1 - q3)*{_REINFECTION} + (1 - q2)*beta*latent"),
            ef.Flow(w, y_, "delta*noninfectious"),
            ef.Flow(y_, u, "gamma0*infectious"),
            ef.Flow(w, u, "delta0*noninfectious"),
            ef.Flow(u, y_, "eps1*recovered"),
            ef.Flow(u, w, "eps2*recovered"),
            ef.Flow(x, None, "mu*uninfected"),
            ef.Flow(y_, None, "(mu + mu1)*infectious"),
            ef.Flow(z, None, "mu*latent"),
            ef.Flow(w, None, "(mu + mu2)*noninfectious"),
            ef.Flow(u, None, "mu*recovered"),
        ],
        infected=[y_, z, w, u],
        initial={x: 99, y_: 1},
    )


@ef.hookimpl
def epiframe_models() -> dict[str, Any]:
    return {"tuberculosis": _tuberculosis}
