import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef


def test_sir_keeps_its_first_integral():
    ds = ef.simulate(ef.model("sir", N=763, beta=1.7, gamma=0.45), np.arange(30))
    integral = ds.I + ds.S - 0.45 * 763 / 1.7 * np.log(ds.S)
    np.testing.assert_allclose(integral, integral[0], rtol=1e-8)
    np.testing.assert_allclose(ds.cumulative_infection, 0.99 * 763 - ds.S, atol=1e-9)


def test_sir_under_a_lockdown():
    model = ef.model("sir", beta=ef.Schedule({0: 0.5, 20: 0.15, 50: 0.5}))
    end = ef.simulate(model, [0, 150], {"S": 0.999, "I": 0.001}).isel(time=-1)
    np.testing.assert_allclose([end.S, end.I], [0.29938151, 0.00225448], atol=6e-9, rtol=0)


def test_seasonal_measles_through_its_trough():
    model = ef.model(
        "seirs",
        time_unit="year",
        beta=lambda t: 1800 * (1 + 0.2 * jnp.cos(2 * jnp.pi * t)),
        sigma=35.84,
        gamma=100,
        mu=0.02,
        omega=0,
    )
    ds = ef.simulate(model, np.linspace(0, 10, 2001), {"S": 0.1, "E": 1e-4, "I": 1e-4, "R": 0.8998})
    assert ds.I.min() == pytest.approx(2.3e-9, abs=5e-11)
    assert ds.S[-1] == pytest.approx(0.0610448, abs=5e-8)
    assert ds.I[-1] == pytest.approx(0.00067408, abs=5e-9)
    assert ds.time.units == "year"


def test_lotka_volterra():
    ds = ef.simulate(ef.model("lotka_volterra"), np.arange(11))
    np.testing.assert_allclose(
        [ds.prey[-1], ds.predators[-1]], [119.4494375398, 80.6412518287], 1e-7
    )
    integral = 0.01 * (ds.prey + ds.predators) - np.log(ds.prey) - 1.3 * np.log(ds.predators)
    np.testing.assert_allclose(integral, integral[0], rtol=1e-9)
