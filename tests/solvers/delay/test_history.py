"""`history=`: what it means for the start, going on from a result, and what is refused."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import epiframe as ef

DAYS = np.arange(0.0, 101)


def latent(stages=None):
    """A latent period, whose delayed source reads a parameter."""
    return ef.Model(
        "latent",
        ["S", "I"],
        {"beta": 0.5, "tau": 8, "N": 1},
        delays={"onset": ef.Delay(lambda t, y, p: p.beta * y.S * y.I, "tau", stages)},
        flows=[
            ef.Flow("S", None, lambda t, y, p: p.beta * y.S * y.I, name="infection"),
            ef.Flow(None, "S", lambda t, y, p: 0.02 * (1 + jnp.sin(t / 9) - y.S)),
            ef.Flow(None, "I", lambda t, y, p: y.onset),
            ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
        ],
        initial=lambda p: {"S": 0.9 * p.N, "I": 0.01 * p.N},
    )


FIXED, CHAIN = latent(), latent(3)
BOTH = pytest.mark.parametrize("model", [FIXED, CHAIN], ids=["fixed", "chain"])


@pytest.fixture(scope="module")
def first():
    return ef.simulate(FIXED, DAYS)


def assert_same(found, long, rtol=1e-7):
    for name in ("S", "I", "cumulative_infection"):
        np.testing.assert_allclose(found[name], long[name].sel(time=found.time), rtol=rtol)


def test_the_start_is_initial_then_the_history_then_the_models_own():
    history = {"I": lambda t: 0.03 * math.exp(t)}
    assert ef.History(FIXED, history).model.initial == {"S": 0.9, "I": 0.03}
    assert ef.History(FIXED, history).model.with_params(N=2).initial == {"S": 1.8, "I": 0.03}
    assert ef.History(FIXED, history, initial={"S": 0.5}).model.initial == {"S": 0.5, "I": 0.03}
    assert ef.History(FIXED, history, -1).model.initial["I"] == pytest.approx(0.03 / math.e)
    with pytest.warns(ef.EpiframeWarning, match="leaves out S"):
        assert ef.History(FIXED, history, initial={"I": 1}).model.initial == {"S": 0, "I": 1}


def test_states_left_out_are_held_at_their_start(first):
    assert_same(ef.simulate(FIXED, DAYS, history={"I": 0.01}), first)


@BOTH
def test_going_on_in_legs_shorter_and_longer_than_the_lag_through_files(model, tmp_path):
    long, ds = ef.simulate(model, DAYS), ef.simulate(model, np.linspace(0, 3, 101))
    for start, end in [(3, 5), (5, 40), (40, 100)]:
        ef.save(ds, tmp_path / "leg.nc")
        loaded = ef.load(tmp_path / "leg.nc")
        xr.testing.assert_identical(loaded, ds)
        ds = ef.simulate(model, np.linspace(start, end, 101), history=loaded)
        assert_same(ds.isel(time=[-1]), long)


@BOTH
def test_going_on_with_another_parameter_is_like_a_schedule(model):
    long = ef.simulate(model.with_params(beta=ef.Schedule({0: 0.5, 100: 0.2})), 2 * DAYS)
    found = ef.simulate(model.with_params(beta=0.2), 100 + DAYS, history=ef.simulate(model, DAYS))
    assert_same(found.isel(time=slice(None, None, 2)), long)


def test_going_on_with_dates_keeps_the_season(tmp_path):
    dates = np.datetime64("2024-01-01") + np.arange(301)
    ds = ef.simulate(FIXED, dates[:101])
    for leg in (dates[100:201], dates[200:]):
        ds.to_netcdf(tmp_path / "leg.nc")
        ds = ef.simulate(FIXED, leg, history=xr.load_dataset(tmp_path / "leg.nc"))
    long = ef.simulate(FIXED, dates[::3])
    assert_same(ds.isel(time=slice(1, None, 3)), long)


def test_going_on_from_close_outputs_uses_that_runs_parameters():
    times = np.r_[0, np.linspace(60, 100, 100)]
    batch = ef.simulate(FIXED, times, over={"beta": [0.5, 0.7]}).isel(time=slice(1, None))
    later = FIXED.with_params(beta=0.2)
    whole = ef.simulate(FIXED.with_params(beta=0.7), np.linspace(0, 90, 101))
    found = ef.simulate(later, 90 + DAYS, history=batch.sel(beta=0.7))
    assert_same(found, ef.simulate(later, 90 + DAYS, history=whole), rtol=1e-6)


def test_a_changed_result_is_not_taken_for_the_original():
    times = np.r_[0, np.linspace(60, 100, 100)]
    ds = ef.simulate(FIXED, times)
    ds["I"] = 0 * ds.I
    assert (ef.simulate(FIXED, 100 + DAYS, history=ds).I == 0).all()


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (0.5, r"takes a mapping from state"),
        ({"i": 1}, r"Unknown state in `history` 'i'. Did you mean 'I'"),
        ({"I": np.nan}, r"history of 'I' must be finite"),
        ({"I": [1, 2]}, r"shape \(2,\), but takes one number"),
        ({"I": lambda t: np.sqrt(t + 5)}, r"history of 'I' at t = -8 must be finite"),
        ({"I": lambda t: math.sqrt(t + 5)}, r"cannot be evaluated at t = -8.*too short"),
        ({"I": lambda t, y: 1}, r"function of t alone"),
        ({"I": lambda t: None}, r"must be real numbers"),
        ({"I": lambda t: hash(str(t)) % 7}, r"it is noisy"),
        ({"I": -1}, r"outside its bounds"),
    ],
)
def test_bad_mappings(history, message):
    with pytest.raises(ef.InputError, match=message):
        ef.simulate(FIXED, DAYS, history=history)


@pytest.mark.parametrize(
    ("change", "start", "message"),
    [
        (lambda ds: ds, 0, r"too short: the delays reach back to t = -8"),
        (lambda ds: ds, 101, r"too short.*begin it with 100"),
        (lambda ds: ds.isel(time=slice(0, 60, 5)), 55, r"too few output times"),
        (lambda ds: ds.isel(time=[0, 50]), 50, r"only 2 output times"),
        (lambda ds: ds.thin(5).drop_attrs(), 100, r"too few output times.*numpy.interp"),
        (lambda ds: ds.isel(time=-1), 100, r"must lie along `time`"),
        (lambda ds: ds.drop_vars("S"), 100, r"has no 'S'"),
        (lambda ds: ds.where(ds.time < 99), 100, r"must be finite"),
        (lambda ds: ds.expand_dims(beta=[1, 2]), 100, r"several runs.*isel\(beta=0\)"),
        (lambda ds: ds.assign_attrs(time_unit="year"), 100, r"time unit 'year'"),
    ],
)
def test_bad_results(first, change, start, message):
    with pytest.raises(ef.InputError, match=message):
        ef.simulate(FIXED, start + DAYS, history=change(first))


def test_a_result_too_short_for_a_longer_lag_or_another_kernel(first):
    with pytest.raises(ef.InputError, match="too short"):
        ef.simulate(FIXED.with_params(tau=150), 100 + DAYS, history=first)
    with pytest.raises(ef.InputError, match="too short"):
        ef.simulate(CHAIN.with_params(tau=30), 100 + DAYS, history=ef.simulate(CHAIN, DAYS))


def test_a_model_without_delays_takes_no_history():
    with pytest.raises(ef.InputError, match="has no delay"):
        ef.simulate(ef.model("sir"), DAYS, history={"I": 0.01})
