"""Cycles under seasons, pulses and fixed lags, against known values and plain simulation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe_bifurcation import continuation, cycles


def special(ds, kind):
    return ds.isel(point=np.flatnonzero(ds.bifurcation == kind)[0])


def measles_rates(t, y, a, xp=np):
    S, E, I = y
    new = 1575 * (1 + a * xp.cos(2 * np.pi * t)) * S * I
    return 0.02 * (1 - S) - new, new - (1 / 0.0279 + 0.02) * E, E / 0.0279 - 100.02 * I


def test_measles_doubles_its_period():
    model = ef.Model(
        "measles",
        ["S", "E", "I"],
        {"a": 0.2},
        rhs=lambda t, y, p: dict(
            zip("SEI", measles_rates(t, (y.S, y.E, y.I), p.a, jnp), strict=True)
        ),
        infected=["E", "I"],
        initial={"S": 0.9, "I": 1e-3},
    )
    options = {"param": "a", "bounds": (0, 0.2), "period": 1}
    yearly = cycles(model, **options)
    doubling = special(yearly, "period_doubling")
    assert doubling.a == pytest.approx(0.1148102450, rel=1e-8)
    np.testing.assert_array_equal(yearly.stable, yearly.a < doubling.a)

    last = cycles(model, doubling, **options).isel(point=-1)
    assert (last.a, last.period, last.stable) == (0.2, 2, True)
    start = [last[name][0].item() for name in "SEI"]
    times = np.linspace(0, 2, 200_001)
    path = solve_ivp(
        measles_rates, (0, 2), start, "DOP853", times, args=(0.2,), rtol=1e-12, atol=1e-20
    ).y
    np.testing.assert_allclose(path[:, -1], start, rtol=1e-7)
    np.testing.assert_allclose([last.I_min, last.I_max], [path[2].min(), path[2].max()], rtol=1e-7)

    run = ef.simulate(model, [0, 150.3], {"S": 0.06, "I": 1e-4})
    settled = cycles(model, run, **options)
    assert settled.I_max[-1] == pytest.approx(last.I_max.item(), rel=1e-7)
    assert settled.end_reason[0] == "joins the cycle of half the period"


def test_pulses_in_a_closed_population_with_the_period_as_parameter():
    """SIS is logistic, so the cycle under a pulse that cures half has a closed form."""
    model = ef.Model(
        "cures",
        ["S", "I"],
        {"T": 2.0},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: 2e-6 * y.S * y.I),
            ef.Flow("I", "S", lambda t, y, p: y.I),
        ],
        events=[
            ef.Event({"S": lambda t, y, p: y.S + y.I / 2, "I": lambda t, y, p: y.I / 2}, every="T")
        ],
        infected=["I"],
        initial={"S": 1e6 - 1, "I": 1},
    )
    found = cycles(model, param="T", bounds=(0.5, 3))
    fading = np.exp(-found["T"].values)
    np.testing.assert_allclose(
        found.I_max, 5e5 * (1 - 2 * fading) / (1 - fading), rtol=1e-6, atol=1e-3
    )
    np.testing.assert_allclose(found.I_min, found.I_max / 2, rtol=1e-6)
    np.testing.assert_allclose(found.multiplier_real, 2 * fading[:, None], rtol=1e-7)
    assert found["T"][0] == pytest.approx(np.log(2), rel=1e-6)


def test_hutchinson_from_its_hopf_point():
    model = ef.Model(
        "hutchinson",
        ["x"],
        {"r": 1.8},
        rhs=lambda t, y, p: {"x": p.r * y.x * (1 - y.past)},
        delays={"past": ef.Delay("x", 1)},
        outputs={"earlier": lambda t, y, p: y.past},
        initial={"x": 0.5},
    )
    hopf = special(continuation(model, "r", (1, 1.8)), "hopf")
    found = cycles(model, hopf, "r", (1, 1.8))
    last = found.isel(point=-1)
    assert last.period == pytest.approx(4.1835338564, rel=1e-8)
    np.testing.assert_allclose([last.x_max, last.earlier_max], 2.2985338220, rtol=1e-7)
    assert found.stable[1:].all()
    assert found.converged.all()


def test_mackey_glass_doubles_its_period():
    model = ef.Model(
        "mackey_glass",
        ["x"],
        {"tau": 8},
        rhs=lambda t, y, p: {"x": 0.2 * y.past / (1 + y.past**10) - 0.1 * y.x},
        delays={"past": ef.Delay("x", "tau")},
        initial={"x": 0.5},
    )
    found = cycles(model, ef.simulate(model, [0, 1000]), "tau", (4, 14))
    doubling = special(found, "period_doubling")
    np.testing.assert_allclose(
        [doubling.tau, doubling.period], [13.24921526, 39.19649608], rtol=1e-7
    )
    assert found.tau[0] == pytest.approx(np.arccos(-0.25) / np.sqrt(0.15), rel=1e-8)
    doubled = cycles(model, doubling, "tau", (4, 14)).isel(point=-1)
    run = ef.simulate(model.with_params(tau=14), np.r_[0, np.linspace(8000, 8100, 20_001)])
    assert doubled.x_max == pytest.approx(run.x[1:].values.max(), rel=1e-6)


def test_a_lagged_cycle_keeps_what_is_in_transit():
    """R is the integral of recoveries over the lag, so it adds two conserved totals and no more."""
    waning = ef.model("sirs_waning", mu=0, tau=40)
    model = ef.Model(
        "closed",
        ["S", "I", "R"],
        {"tau": 40},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: 0.5 * y.S * y.I / (y.S + y.I + y.R)),
            ef.Flow("I", "R", lambda t, y, p: 0.2 * y.I),
            ef.Flow("R", "S", lambda t, y, p: 0.2 * y.past),
        ],
        delays={"past": ef.Delay("I", "tau")},
        initial={"S": 910, "I": 10, "R": 80},
    )
    run = ef.simulate(waning, np.r_[0, np.linspace(5000, 5100, 20_001)], {"S": 0.91, "I": 0.01})
    found = cycles(model, ef.simulate(model, [0, 2000]), "tau", (38, 40))
    last = found.isel(point=-1)
    assert last.I_max == pytest.approx(1000 * run.I[1:].values.max(), rel=1e-6)
    assert last.stable
    np.testing.assert_allclose(found.S + found.I + found.R, 1000, rtol=1e-7)
