import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import lambertw

import epiframe as ef
from epiframe_outbreak import outbreak


def test_the_yale_epidemic():
    beta = np.log(0.911 / 0.513) / (1 - 0.513) / 3
    assert beta == pytest.approx(0.3930643751, rel=1e-9)
    ds = outbreak(ef.model("sir", beta=beta, gamma=1 / 3), initial={"S": 0.911, "I": 0.089})
    found = [ds.peak, ds.peak_time, ds.final_size, ds.S]
    np.testing.assert_allclose(found, [0.0912277152, 2.0136476539, 0.398, 0.513], rtol=1e-8)


@pytest.mark.parametrize(("size", "pace"), [(1, 1), (1e9, 1e-6)])
def test_a_batch_matches_the_closed_forms(size, pace):
    r = np.array([0.5, 1, 1.02, 2.5, 30])
    ds = outbreak(ef.model("sir", N=size, gamma=pace), over={"beta": r * pace})
    left = -lambertw(-0.99 * r * np.exp(-r)).real / r
    np.testing.assert_allclose(ds.final_size / size, 0.99 - left, rtol=1e-8)
    peak = np.where(0.99 * r > 1, 1 - (1 + np.log(0.99 * r)) / r, 0.01)
    np.testing.assert_allclose(ds.peak / size, peak, rtol=1e-8)
    times = [
        quad(
            lambda s, r=r: 1 / (r * s * (1 - s + np.log(s / 0.99) / r)), 1 / r, 0.99, epsrel=1e-12
        )[0]
        for r in r[2:]
    ]
    np.testing.assert_allclose(ds.peak_time * pace, [0, 0, *times], rtol=1e-7)


def test_a_later_wave_counts_and_a_peak_may_be_a_corner():
    model = ef.model("sir", beta=ef.Schedule({0: 0.19, 400: 1, 418: 0.1}))
    ds = outbreak(model)
    path = ef.simulate(model, [0, 418, 2000])
    assert ds.peak_time == 418
    assert ds.peak == pytest.approx(path.I[1].item(), rel=1e-6)
    assert ds.final_size == pytest.approx(path.cumulative_infection[2].item(), rel=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"omega": 0, "mu": 1e-4, "beta": 3}])
def test_an_epidemic_that_returns_never_ends(keywords):
    model = ef.model("seirs", **keywords)
    with pytest.warns(ef.EpiframeWarning, match="never ends"):
        ds = outbreak(model, state="I")
    assert np.isnan([ds.final_size, ds.S]).all()
    assert ds.peak == pytest.approx(
        ef.simulate(model, np.linspace(0, 80, 40001)).I.max().item(), 1e-6
    )


def test_a_rise_to_a_plateau_has_no_peak_time():
    with pytest.warns(ef.EpiframeWarning) as caught:
        ds = outbreak(ef.model("ross"), state="humans")
    assert any("no peak" in str(warning.message) for warning in caught)
    assert ds.peak == pytest.approx(0.4756554307, rel=1e-8)
    assert np.isnan(ds.peak_time)


def test_bad_input():
    with pytest.raises(ef.InputError, match="infected="):
        outbreak(ef.model("lotka_volterra"))
    with pytest.raises(ef.InputError, match="Unknown state 'E'"):
        outbreak(ef.model("sir"), state="E")


def test_hosts_and_vectors_are_counted_apart():
    model = ef.Model(
        "dengue",
        dict.fromkeys("SI", ef.State(units="people")) | {"V": ef.State(units="mosquitoes")},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: 1e-4 * y.S * y.V),
            ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
            ef.Flow(None, "V", lambda t, y, p: 0.5 * y.I),
            ef.Flow("V", None, lambda t, y, p: 0.1 * y.V),
        ],
        infected=["I", "V"],
        initial={"S": 1000, "I": 1},
    )
    with pytest.warns(ef.EpiframeWarning, match="`final_size` adds up.*mosquitoes, people"):
        ds = outbreak(model, state="I")
    assert ds.new_I == pytest.approx(1000 - ds.S.item(), rel=1e-8)
    assert ds.new_V == pytest.approx((ds.new_I.item() + 1) * 0.5 / 0.2, rel=1e-8)
    assert (ds.peak.units, ds.final_size.attrs.get("units")) == ("people", None)


def test_it_waits_for_a_rate_that_changes_late():
    model = ef.model("sir", beta=lambda t: 0.275 + 0.225 * jnp.tanh((t - 1100) / 10))
    later = ef.simulate(model, np.linspace(0, 3000, 301)).cumulative_infection[-1].item()
    assert outbreak(model).final_size == pytest.approx(later, rel=1e-6)
    assert later > 0.8
