"""Tuberculosis with fast and slow progression, relapse and exogenous reinfection."""

from typing import Any

import epiframe as ef

__all__: list[str] = []


def _rate(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, None), units="1/{time}", long_name=long_name)


def _share(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, 1), long_name=long_name)


def _infection(y: Any, p: Any) -> Any:
    return p.alpha * y.uninfected * y.infectious / p.n


def _reinfection(y: Any, p: Any) -> Any:
    return p.pr * p.alpha * y.infectious * y.latent / p.n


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
            ef.Flow(None, x, lambda t, y, p: p.inflow),
            ef.Flow(x, y_, lambda t, y, p: p.p * p.q1 * _infection(y, p), "fast_infectious"),
            ef.Flow(
                x, w, lambda t, y, p: p.p * (1 - p.q1) * _infection(y, p), "fast_noninfectious"
            ),
            ef.Flow(x, z, lambda t, y, p: (1 - p.p) * _infection(y, p), "latent_infection"),
            ef.Flow(z, y_, lambda t, y, p: p.q3 * _reinfection(y, p) + p.q2 * p.beta * y.latent),
            ef.Flow(
                z,
                w,
                lambda t, y, p: (1 - p.q3) * _reinfection(y, p) + (1 - p.q2) * p.beta * y.latent,
            ),
            ef.Flow(w, y_, lambda t, y, p: p.delta * y.noninfectious),
            ef.Flow(y_, u, lambda t, y, p: p.gamma0 * y.infectious),
            ef.Flow(w, u, lambda t, y, p: p.delta0 * y.noninfectious),
            ef.Flow(u, y_, lambda t, y, p: p.eps1 * y.recovered),
            ef.Flow(u, w, lambda t, y, p: p.eps2 * y.recovered),
            ef.Flow(x, None, lambda t, y, p: p.mu * y.uninfected),
            ef.Flow(y_, None, lambda t, y, p: (p.mu + p.mu1) * y.infectious),
            ef.Flow(z, None, lambda t, y, p: p.mu * y.latent),
            ef.Flow(w, None, lambda t, y, p: (p.mu + p.mu2) * y.noninfectious),
            ef.Flow(u, None, lambda t, y, p: p.mu * y.recovered),
        ],
        infected=[y_, z, w, u],
        initial={x: 99, y_: 1},
    )


@ef.hookimpl
def epiframe_models() -> dict[str, Any]:
    return {"tuberculosis": _tuberculosis}
