import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import epiframe as ef

DECAY = ef.Model(
    "decay",
    ["x"],
    {"k": 0.5},
    flows=[ef.Flow("x", None, lambda t, y, p: p.k * y.x)],
    initial={"x": 1},
)
SQUARE = ef.Model(
    "square", ["x"], {"k": 1}, rhs=lambda t, y, p: {"x": p.k * y.x**2}, initial={"x": 1}
)
SIR = ef.model("sir")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [0, 2, 1]}, "strictly increasing, but 1.0 follows 2.0"),
        ({"time": 10}, "at least one later"),
        ({"time": [0, np.nan]}, "NaN"),
        ({"time": ["01/02/1978", "02/02/1978"]}, "dates such as"),
        ({"initial": {"i": 1}}, "Did you mean 'I'"),
        ({"solver": "tsit"}, "Did you mean 'tsit5'"),
        ({"rtol": -1}, "`rtol`"),
        ({"over": {"bta": [1]}}, "Did you mean 'beta'"),
        ({"over": {"I": [1]}}, "initial_I"),
        ({"over": {"beta": 1}}, "must be a sequence"),
        ({"over": {"beta": []}}, "no values"),
        ({"over": {"beta": [1, -1]}}, "outside its bounds"),
        ({"over": {"beta": [1, np.nan]}}, "NaN"),
        ({"over": dict.fromkeys(["beta", "gamma", "N"], np.arange(1, 1e4))}, "TB of memory"),
        ({"time": np.arange(1e6), "over": {"beta": np.arange(1e5)}}, r"4\.0 TB of memory"),
        ({"model": "sir"}, r"ef.model\('sir'\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ef.InputError, match=message):
        ef.simulate(**{"model": SIR, "time": [0, 1]} | arguments)


@given(st.floats(-12, 12), st.floats(-8, 8))
def test_default_tolerances_give_six_digits_at_any_scale(size, pace):
    size, pace = 10**size, 10**pace
    ds = ef.simulate(DECAY.with_params(k=pace), np.array([0, 1, 100]) / pace, {"x": size})
    np.testing.assert_allclose(ds.x, size * np.exp([0, -1, -100]), rtol=1e-6)


def test_over_a_mapping_is_every_combination():
    over = {"N": [1, 100], "initial_I": [0.1, 0.2, 0.3]}
    ds = ef.simulate(SIR, [0, 10], over=over)
    assert ds.I.dims == ("N", "initial_I", "time")
    one = ef.simulate(SIR.with_params(N=100), [0, 10], {"S": 99, "I": 0.2})
    np.testing.assert_allclose(ds.I.sel(N=100, initial_I=0.2), one.I, rtol=1e-12)


def test_over_a_dataset_keeps_its_dims():
    over = xr.Dataset({"k": (("b", "a"), [[1, 2, 3], [4, 5, 6]]), "initial_x": ("a", [7, 8, 9])})
    ds = ef.simulate(DECAY, [0, 1], over=over.assign_coords(a=list("uvw")))
    expected = (over.initial_x * np.exp(-over.k)).transpose("b", "a")
    np.testing.assert_allclose(ds.x.isel(time=-1).transpose("b", "a"), expected, rtol=1e-7)
    assert ds.a.values.tolist() == list("uvw")


def test_a_failed_run_raises_alone_and_is_nan_in_a_batch():
    with pytest.raises(ef.ComputeError, match="blows up at t = 1,"):
        ef.simulate(SQUARE, [0, 2])
    with pytest.warns(ef.EpiframeWarning, match="2 of 3 runs failed") as caught:
        ds = ef.simulate(SQUARE, [0, 2], over={"k": [0.25, 1, 2]})
    assert len(caught) == 1
    assert ds.status.values.tolist() == ["ok", "blow_up", "blow_up"]
    assert ds.x[0, -1] == pytest.approx(2)
    assert ds.x[1:].isnull().all()


def test_a_rate_that_is_nan_is_named():
    model = ef.Model("empty", ["x"], rhs=lambda t, y, p: {"x": y.x / y.x})
    with pytest.raises(ef.ComputeError, match="rate of x is NaN"):
        ef.simulate(model, [0, 1])


def test_a_path_that_leaves_its_bounds_warns_and_is_not_clipped():
    model = ef.Model("drain", ["x"], rhs=lambda t, y, p: {"x": -1.0}, initial={"x": 1})
    with pytest.warns(ef.EpiframeWarning, match="leaves its bounds"):
        assert ef.simulate(model, [0, 3]).x[-1] == pytest.approx(-2)


def test_growth_from_below_the_tolerance_warns():
    model = DECAY.with_params(k=lambda t: 10 - t)
    assert ef.simulate(model, np.linspace(0, 20, 21)).x[-1] == pytest.approx(1, rel=1e-6)
    with pytest.warns(ef.EpiframeWarning) as caught:
        ef.simulate(model, np.linspace(0, 24, 21), atol=1e-8)
    assert any("grows again" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (ef.Schedule({0: 1, 1: 3}), np.exp(-4)),
        (ef.Schedule({0: 1, 1: 3}, linear=True), np.exp(-5)),
        (lambda t: jnp.sin(t), np.exp(np.cos(2) - 1)),
        (lambda t, y, p: 2 * p.k * y.x, 1 / 3),
        (lambda t: jnp.exp(-(((t - 1.3) / 0.01) ** 2)), np.exp(-0.01 * np.pi**0.5)),
    ],
)
def test_parameters_that_vary_in_time(rule, expected):
    ds = ef.simulate(DECAY.with_params(k=rule), [0, 2])
    assert ds.x[-1] == pytest.approx(expected, rel=1e-7)
    assert ds.k.dims == ("time",)


@pytest.mark.parametrize("jumps", [[1], []])
def test_a_state_switched_on_at_a_jump(jumps):
    model = ef.Model("on", ["x"], rhs=lambda t, y, p: {"x": jnp.where(t > 1, 2, 0)}, jumps=jumps)
    assert ef.simulate(model, [0, 3]).x[-1] == pytest.approx(4, rel=1e-7)


def test_dates_convert_through_the_time_unit():
    weekly = ef.Model(**DECAY.arguments | {"time_unit": "week"})
    model = weekly.with_params(k=ef.Schedule({"2020-03-01": 1, "2020-03-08": 2}))
    ds = ef.simulate(model, ["2020-03-01", "2020-03-15"])
    assert ds.x.sel(time="2020-03-15") == pytest.approx(np.exp(-3))
    with pytest.raises(ef.InputError, match="no calendar"):
        ef.simulate(model, [0, 1])


def test_a_result_follows_the_schema():
    ds = ef.simulate(SIR.with_params(beta=0.4), [0, 1], over={"gamma": [0.1, 0.2]})
    assert set(ds.data_vars) == {"S", "I", "R", "cumulative_infection", "cumulative_recovery"}
    assert set(ds.coords) == {"gamma", "time", "status"}
    assert all(variable.attrs["long_name"] for variable in ds.variables.values())
    assert (ds.epiframe_schema, ds.model, ds.analysis) == (1, "sir", "simulate")
    assert json.loads(ds.parameters)["beta"] == 0.4
    assert json.loads(ds.options)["solver"] == "tsit5"


def test_a_rate_that_turns_nan_is_named_with_its_flow_and_term():
    fading = ef.Flow("S", "I", lambda t, y, p: y.S * jnp.sqrt(1 - t / 30), name="fading")
    model = ef.Model("fading", ["S", "I"], flows=[fading], initial={"S": 1})
    words = r"rate of S, I is NaN.* t = 30, in the term sqrt\(1 - t/30\) of the flow 'fading'"
    with pytest.raises(ef.ComputeError, match=words):
        ef.simulate(model, range(60))


def test_an_output_that_is_nan_warns():
    outputs = {"fatality": lambda t, y, p: y.D / y.D}
    model = ef.Model("ratio", ["D"], rhs=lambda t, y, p: {"D": 1.0}, outputs=outputs)
    with pytest.warns(ef.EpiframeWarning, match="'fatality' is NaN at 1 of the times, first at 0"):
        ef.simulate(model, range(3))


def test_a_state_in_tiny_units_keeps_its_digits():
    model = ef.Model(
        "tiny",
        ["x", "z"],
        rhs=lambda t, y, p: {"x": 0.0, "z": 1e-30 * y.x * (1 + jnp.cos(40 * t))},
        initial={"x": 1},
    )
    assert ef.simulate(model, [0, 9]).z[-1] * 1e30 == pytest.approx(9 + np.sin(360) / 40)
