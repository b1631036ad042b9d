"""The classic delay models against reference values and an invariant."""

import numpy as np
import pytest

import epiframe as ef

TIMES = np.linspace(0, 1, 101)


def last(ds):
    return [ds.S[-1], ds.I[-1]]


def test_waning_immunity_on_day_200():
    ds = ef.simulate(ef.model("sirs_waning"), 200 * TIMES)
    np.testing.assert_allclose(last(ds), [0.5043538489, 0.2237850135], rtol=1e-7)


def test_without_deaths_the_total_includes_those_in_transit():
    ds = ef.simulate(ef.model("sirs_waning", mu=0, tau=10), 1000 * TIMES)
    immune = ds.cumulative_recovery.diff("time")  # over the 10 days between outputs
    np.testing.assert_allclose(ds.S + ds.I + immune, 0.93, rtol=1e-8)
    assert ds.I[-1] == pytest.approx(0.53 / 3, rel=1e-7)


def test_vertical_transmission_and_its_endemic_state():
    model = ef.model("vertical_transmission")
    ds = ef.simulate(model, 50 * TIMES)
    np.testing.assert_allclose(last(ds), [0.4731713362, 0.1906360982], rtol=1e-7)
    np.testing.assert_allclose(last(ef.simulate(model, 5000 * TIMES)), [0.45, 0.15], rtol=1e-7)
