"""The HIV models against reference values and against each other."""

import numpy as np
import pytest

import epiframe as ef

STATES = ["susceptible", "vaccinated", "infected", "infected_vaccinated", "treated"]
ENDEMIC = [0.93572616715, 0.0122044448, 0.050318500232, 6.5629174e-7, 0.0017502315313]


def paths(ds):
    return np.stack([ds[name] for name in STATES], axis=-1)


def test_shares_settle_at_the_endemic_state():
    found = paths(ef.simulate(ef.model("hiv"), [0, 1, 30]))
    np.testing.assert_allclose(found[-1], ENDEMIC, rtol=1e-7)
    np.testing.assert_allclose(found.sum(axis=1), 1, rtol=1e-9)


@pytest.mark.parametrize("stages", [1, None])
def test_head_counts_with_a_delay_of_zero(stages):
    ds = ef.simulate(ef.model("hiv_counts", stages=stages), [0, 0.25])
    expected = [39832.373744, 524.57368173, 1638.3411422, 0.022409588419, 56.224417015]
    np.testing.assert_allclose(paths(ds)[-1], expected, rtol=1e-7)
    assert ds.aids[-1] == pytest.approx(52.508601248, rel=1e-7)


def test_delayed_head_counts_grow_at_the_rate_of_their_characteristic_equation():
    model = ef.model("hiv_counts", tau=0.1).with_initial(susceptible=900, vaccinated=50, infected=0)
    ds = ef.simulate(model, [0, 9])
    total = ds.susceptible + ds.vaccinated
    # N' = (b - mu) N / (1 + tau s) has the roots of tau s² + s = 15, and starts with N' = 15 N.
    fast, slow = np.sort(np.roots([0.1, 1, -15]))[::-1]
    share = (15 - slow) / (fast - slow)
    assert total[-1] == pytest.approx(950 * share * np.exp(9 * fast), rel=1e-7)


def test_delayed_shares_settle_above_one_and_are_undelayed_at_zero():
    ds = ef.simulate(ef.model("hiv_delayed"), [0, 1, 40], over={"tau": [0, 0.1]})
    np.testing.assert_allclose(paths(ds)[0, -1], ENDEMIC, rtol=1e-7)
    assert ds.susceptible[1, -1] == pytest.approx(2.3393154179, rel=1e-7)
