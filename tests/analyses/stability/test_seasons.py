"""The periodic and the effective reproduction number, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef
from epiframe_stability import r0, threshold

PULSES = ef.Model(
    "pulses",
    ["S", "I", "R", "doses"],
    {"beta": 1800, "gamma": 100, "mu": 0.02, "p": 0.5, "T": 2, "cured": 0.0, "N": 5e6},
    flows=[
        ef.Flow("R", "S", lambda t, y, p: p.mu * y.R),
        ef.Flow("I", "S", lambda t, y, p: p.mu * y.I),
        ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I / (y.S + y.I + y.R)),
        ef.Flow("I", "R", lambda t, y, p: p.gamma * y.I),
    ],
    events=[
        ef.Event(
            {
                "S": lambda t, y, p: (1 - p.p) * y.S,
                "I": lambda t, y, p: (1 - p.cured) * y.I,
                "R": lambda t, y, p: y.R + p.p * y.S + p.cured * y.I,
                "doses": lambda t, y, p: y.doses + p.p * y.S,
            },
            every="T",
        )
    ],
    infected=["I"],
    initial=lambda p: {"S": p.N - 10, "I": 10},
)


def pulsed_number(theta):
    beta, gamma, mu, p, T, cured, _ = theta
    mean = 1 - p * jnp.expm1(mu * T) / (mu * T * (p + jnp.expm1(mu * T)))
    return beta * mean / (gamma + mu - jnp.log1p(-cured) / T)


def test_r0_under_pulses_in_a_closed_population_of_millions():
    import jax

    found = r0(PULSES, over={"cured": [0, 0.9]})
    assert found.reproduction_number[0] == pytest.approx(1.0207994305, rel=1e-9)
    theta = PULSES.with_params(cured=0.9).theta[:7]
    number, slopes = jax.value_and_grad(pulsed_number)(theta)
    assert found.reproduction_number[1] == pytest.approx(float(number), rel=1e-9)
    np.testing.assert_allclose(found.elasticity[1], slopes * theta / number, atol=1e-6)
    np.testing.assert_allclose(found.S + found.R, 5e6, rtol=1e-10)
    assert threshold(PULSES, "T", (0.5, 5)).value == pytest.approx(1.9569445057, rel=1e-9)


def seir(forcing):
    return ef.Model(
        "seasonal",
        ["S", "E", "I"],
        {"beta": 20, "a": 0.8, "w": 2 * np.pi},
        rhs=lambda t, y, p: {
            "S": 0.02 * (1 - y.S) - (new := p.beta * forcing(t, p) * y.S * y.I),
            "E": new - 4.02 * y.E,
            "I": 4 * y.E - 12.02 * y.I,
        },
        new_infections=lambda t, y, p: {"E": p.beta * forcing(t, p) * y.S * y.I},
        infected=["E", "I"],
        initial={"S": 0.7, "I": 0.01},
    )


SEASONAL = seir(lambda t, p: 1 + p.a * jnp.cos(p.w * t))


def test_r0_under_seasons_is_not_that_of_the_averaged_model():
    found = r0(SEASONAL, period=1, over={"a": [0.8, 0], "beta": [20, 2e-3]})
    wanted = np.outer([1.5631897854, 1.6556154336], [1, 1e-4])
    np.testing.assert_allclose(found.reproduction_number, wanted, rtol=1e-9)
    np.testing.assert_allclose(found.elasticity.sel(parameter="beta"), 1, rtol=1e-6)
    assert found.elasticity.sel(parameter="w", a=0.8).isnull().all()


@pytest.mark.parametrize(
    ("model", "period", "message"),
    [
        (SEASONAL, None, "give period="),
        (SEASONAL, 1.0001, "does not repeat"),
        (SEASONAL, -1, "positive number"),
        (seir(lambda t, p: 1 + 1.0 * ((t > 40.5) & (t < 40.5001))), 1, "does not repeat"),
        (
            ef.Model(**PULSES.arguments | {"events": [ef.Event({"S": 0}, at=3)]}),
            1,
            "events that repeat",
        ),
        (PULSES, 3, "does not repeat"),
    ],
)
def test_a_period_is_checked(model, period, message):
    with pytest.raises(ef.InputError, match=message):
        r0(model, period=period)


def test_the_effective_number_is_per_case():
    """Totals and saturation make slopes differ from rates per case."""
    contacts = np.array([[3.0, 1.0], [0.5, 2.0]])
    model = ef.Model(
        "groups",
        dict.fromkeys("SIR", ef.State(dims="group")),
        {"beta": 0.2, "a": 1e-3, "q": 1.0},
        coords={"group": ["a", "b"]},
        flows=[
            ef.Flow(
                "S",
                "I",
                lambda t, y, p: (
                    p.q
                    * p.beta
                    * y.S
                    * (contacts @ (y.I / (y.S + y.I + y.R)))
                    / (1 + p.a * y.I.sum())
                ),
            ),
            ef.Flow("I", "R", lambda t, y, p: 0.1 * y.I + jnp.minimum(0.1 * y.I, 5)),
        ],
        events=[ef.Event({"q": 0.5}, at=20)],
        infected=["I"],
        initial={"S": [990, 2000], "I": [10, 0]},
    ).with_params(beta=ef.Schedule({"2024-01-01": 0.2, "2024-01-11": 0.3}))
    days = np.datetime64("2024-01-01") + np.arange(40)
    runs = ef.simulate(model, days, over={"a": [0, 1e-3]})
    found = r0(model, at=runs.isel(time=slice(0, None, 3))).reproduction_number
    for a, time in np.ndindex(found.shape):
        row = runs.isel(a=a, time=3 * time)
        S, I = row.S.values, row.I.values
        new = (
            (row.q * row.beta / (1 + row.a * I.sum())).item() * S[:, None] * contacts / [1000, 2000]
        )
        leaving = 0.1 + np.minimum(0.1, 5 / I.clip(1e-9))
        assert found[a, time] == pytest.approx(
            np.abs(np.linalg.eigvals(new / leaving)).max(), rel=1e-8
        )
    assert ef.plot(r0(model, at=runs.sel(a=0).isel(time=slice(5, None)))) is not None


def test_the_effective_number_of_a_delay_model():
    model = ef.model("sirs_waning")
    run = ef.simulate(model, np.arange(100))
    np.testing.assert_allclose(
        r0(model, at=run).reproduction_number, 0.5 * run.S / 0.201, rtol=1e-10
    )
    with pytest.warns(ef.EpiframeWarning, match="other values of beta"):
        r0(model.with_params(beta=0.4), at=run)


def test_a_season_that_begins_with_the_period():
    flows = [ef.Flow("S", "I", "where(t % 365 < 100, beta, 0)*S*I/5e7"), ef.Flow("I", "S", "I")]
    model = ef.Model(
        "term", ["S", "I"], {"beta": 2}, flows=flows, infected=["I"], initial={"S": 5e7}
    )
    assert r0(model, period=365).reproduction_number == pytest.approx(200 / 365, rel=1e-9)
