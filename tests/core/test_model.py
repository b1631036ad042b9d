import math
import pickle

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import epiframe as ef
from epiframe._numerics import _compile


def decay(**changes):
    arguments = {
        "states": ["x", "z"],
        "params": {"k": ef.Param(0.5, bounds=(0, 10))},
        "flows": [ef.Flow("x", "z", lambda t, y, p: p.k * y.x, name="loss")],
        "initial": {"x": 2},
    }
    return ef.Model("decay", **arguments | changes)


def with_rate(rate):
    return {"flows": [ef.Flow("x", "z", rate)]}


def mixing():
    return ef.Model(
        "mixing",
        states={"n": ef.State(dims="patch"), "gone": ef.State()},
        coords={"patch": ["A", "B"]},
        params={"move": np.array([[0, 0.3], [0.1, 0]]), "loss": ef.Param(0.2, dims="patch")},
        flows=[
            ef.Flow(None, "n", lambda t, y, p: y.n @ p.move),
            ef.Flow("n", None, lambda t, y, p: p.move.sum(axis=1) * y.n),
            ef.Flow("n", "gone", lambda t, y, p: p.loss * y.n, name="loss"),
            ef.Flow("n_A", "n_B", lambda t, y, p: 0.05 * y.n_A),
        ],
        outputs={"total": lambda t, y, p: y.n.sum(), "share": lambda t, y, p: y.n / y.n.sum()},
        initial={"n": [1, 2]},
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_rate(lambda t, y, p: math.exp(y.x)), "test_model.py, line.*jax.numpy"),
        (with_rate(lambda t, y, p: np.exp(y.x)), "jax.numpy"),
        (with_rate(lambda t, y, p: 1 if y.x > 0 else 0), "jnp.where"),
        (with_rate(lambda t, y, p: p.K), "Unknown parameter 'K'. Did you mean 'k'"),
        (with_rate(lambda t, y, p: y["xx"]), "Unknown state 'xx'"),
        (with_rate(lambda y: y.x), r"take \(t, y, p\)"),
        (with_rate(lambda t, y, p: jnp.ones(3)), r"shape \(\).*shape \(3,\)"),
        (with_rate(lambda t, y, p: jnp.stack([y.x, y.z])[2]), "past the end"),
        (with_rate(lambda t, y, p: None), "NoneType"),
        ({"flows": [ef.Flow("x", "w", lambda t, y, p: 1)]}, "Unknown state 'w'"),
        ({"flows": None}, "either flows= or rhs="),
        ({"flows": None, "rhs": lambda t, y, p: {"x": 0}}, "no rate for z"),
        ({"flows": None, "rhs": lambda t, y, p: [0, 0]}, "mapping from state to rate"),
        ({"params": {"k": math.nan}}, "'k' must be finite.*NaN"),
        ({"params": {"k": "fast"}}, "Unknown name 'fast'"),
        ({"params": {"k": 1, "x": 1}}, "'x' is used for a state and for a parameter"),
        ({"initial": {"x": -1}}, r"-1, outside its bounds \[0, inf\]"),
        ({"initial": {"x": [1, 2]}}, "one number"),
        ({"states": ["x", "z", "time"]}, "time axis"),
        ({"states": ["x", "z", "a/b"]}, "netCDF"),
        ({"states": {"x": ef.State(dims="age"), "z": ef.State()}}, "Unknown dim 'age'"),
        ({"states": {"x": ef.State(bounds=(1, 0)), "z": ef.State()}}, "rising order"),
        ({"infected": ["y"]}, "Unknown state 'y'"),
        ({"delays": {"past": ef.Delay("x", -1)}}, "not negative"),
    ],
)
def test_a_slip_is_named_when_the_model_is_built(changes, message):
    with pytest.raises(ef.InputError, match=message) as caught:
        decay(**changes)
    assert "Traced" not in str(caught.value)
    assert caught.value.__cause__ is None


def test_arrays_and_their_elements_follow_the_matrix_exponential():
    model = mixing().with_params(loss_B=0.4, move_A_B=0.25).with_initial(n=1, n_B=3)
    ds = ef.simulate(model, [0, 2])
    matrix = np.array([[-0.25 - 0.2 - 0.05, 0.1], [0.25 + 0.05, -0.1 - 0.4]])
    expected = expm(2 * matrix) @ [1, 3]
    np.testing.assert_allclose(ds.n[-1], expected, rtol=1e-8)
    np.testing.assert_allclose(ds.share[-1], expected / expected.sum(), rtol=1e-8)
    np.testing.assert_allclose(ds.total + ds.cumulative_loss.sum("patch"), 4, rtol=1e-12)
    assert ds.share.dims == ds.cumulative_loss.dims == ("time", "patch")
    assert model.system.params["move"].dims == ("patch", "patch_to")


def test_a_model_is_immutable():
    model = mixing()
    assert model.with_params(loss=0.7).params["loss"].tolist() == [0.7, 0.7]
    assert model.params["loss"].tolist() == [0.2, 0.2]
    with pytest.raises(AttributeError, match="immutable"):
        model.name = "other"
    with pytest.raises(ValueError, match="read-only"):
        model.params["loss"][0] = 1


def test_what_a_rate_closes_over_is_frozen():
    factor = np.array([1.0, 1.0])
    model = decay(**with_rate(lambda t, y, p: (factor * y.x).sum()))
    factor[:] = 100
    assert ef.simulate(model, [0, 1]).x[-1] == pytest.approx(2 * math.exp(-2))
    assert model.system != decay(**with_rate(lambda t, y, p: (factor * y.x).sum())).system


def test_new_numbers_compile_nothing():
    stepped = decay().with_params(k=ef.Schedule({0: 1, 1: 2}))
    for model in (decay(), stepped):
        ef.simulate(model, [0, 1, 2])
    ef.simulate(decay(), [0, 1, 2], over={"k": [1, 2]})
    before = set(_compile._kept)
    ef.simulate(decay().with_params(k=3).with_initial(x=1), [0, 2, 5], rtol=1e-5)
    ef.simulate(stepped.with_params(k=ef.Schedule({0: 3, 0.5: 1})), [0, 1, 2])
    ef.simulate(decay(), [0, 1, 2], over={"initial_x": np.arange(200)})
    assert set(_compile._kept) == before
    ef.simulate(decay(**with_rate(lambda t, y, p: 0.123 * y.x)), [0, 1, 2])
    assert set(_compile._kept) != before


def test_a_start_that_leaves_out_a_default_warns():
    with pytest.warns(ef.EpiframeWarning, match="leaves out x"):
        ds = ef.simulate(decay(), [0, 1], {"z": 1})
    assert ds.x.values.tolist() == [0, 0]
    assert "leaves out x" in ds.attrs["warnings"]


def test_a_model_survives_pickling():
    model = mixing().with_params(loss_A=lambda t: 0.1 * t, move_A_B=0.7)
    again = pickle.loads(cloudpickle.dumps(model))
    assert again.system == model.system
    np.testing.assert_array_equal(again.theta, model.theta)


def test_a_model_shows_its_equations_as_text():
    text = str(decay(**with_rate(lambda t, y, p: p.k * y.x / (1 - y.z) ** 2 - (y.x - jnp.exp(t)))))
    assert "x -> z    k*x/(1 - z)^2 - (x - exp(t))" in text
    page = decay(description="<script>alert(1)</script>")._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_a_flow_without_ends_only_counts():
    model = ef.Model(
        "reported",
        {"x": ef.State(dims="age")},
        coords={"age": ["young", "old"]},
        flows=[
            ef.Flow("x", None, lambda t, y, p: y.x),
            ef.Flow(None, None, lambda t, y, p: 0.1 * y.x, name="by_age"),
            ef.Flow(None, None, lambda t, y, p: 0.1 * y.x.sum(), name="all"),
        ],
        initial={"x": [1, 2]},
    )
    end = ef.simulate(model, [0, 1]).isel(time=-1)
    assert end.x.values == pytest.approx(np.array([1, 2]) / math.e)
    assert end.cumulative_by_age.sel(age="old") == pytest.approx(0.2 * (1 - 1 / math.e))
    assert end.cumulative_all == pytest.approx(0.3 * (1 - 1 / math.e))
