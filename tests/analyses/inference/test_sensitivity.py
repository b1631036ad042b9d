"""Sensitivities, against closed forms and a textbook computation."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import epiframe as ef
from epiframe_inference import sensitivity

KNOBS = ef.Model("knobs", ["x"], {"a": 1.0, "b": 2.0, "c": 3.0}, rhs=lambda t, y, p: {"x": -y.x})
UNIT = dict.fromkeys("abc", (0, 1))


def of_formula(formula, ranges=None, method=None, **options):
    """The sensitivity of a formula in a, b and c, as a stranger's vectorised analysis."""

    def analysis(model, over=None):
        batch = ef.Batch(model, over)
        result = ef.Result(batch)
        result.add("y", [], formula(*batch.theta.T), "the formula")
        return result.finish()

    return sensitivity(KNOBS, analysis, "y", ranges, method, progress=False, **options)


def within(result, name, exact):
    return ((result[f"{name}_lower"] <= exact) & (exact <= result[f"{name}_upper"])).all()


def test_sobol_indices_of_the_ishigami_function():
    model = ef.Model(
        "ishigami",
        {"x": ef.State(bounds=(None, None))},
        dict.fromkeys("abc", 0.0),
        rhs=lambda t, y, p: {"x": jnp.sin(p.a) * (1 + 0.1 * p.c**4) + 7 * jnp.sin(p.b) ** 2},
    )
    result = ef.analyse(
        "sensitivity",
        model,
        of="simulate",
        time=[0, 1],
        quantity=lambda ds: ds.x.isel(time=-1),
        ranges=dict.fromkeys("abc", (-np.pi, np.pi)),
        method="sobol",
        n=8192,
        progress=False,
    )
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance = a + b + ac
    for name, parts in {"first_order": [a, b, 0], "total_order": [a + ac, b, ac]}.items():
        np.testing.assert_allclose(result[name], np.array(parts) / variance, atol=0.005)
        assert within(result, name, np.array(parts) / variance)
        assert (result[f"{name}_upper"] - result[f"{name}_lower"] < 0.08).all()
    assert result.deviation**2 == pytest.approx(variance, rel=0.005)
    assert (result.runs, result.failed) == (5 * 8192, 0)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-200, 0), (1e200, 0)])
@pytest.mark.filterwarnings("error")
def test_sobol_indices_do_not_depend_on_units(scale, offset):
    ranges = {("a", "b"): (0, 1), "c": (0, 1)}
    result = of_formula(lambda a, b, c: scale * (a + b + c) + offset, ranges, n=1024)
    assert result.parameter.values.tolist() == ["a=b", "c"]
    np.testing.assert_allclose([result.first_order, result.total_order], [[0.8, 0.2]] * 2, 0.02)
    assert result.deviation / scale == pytest.approx(np.sqrt(5 / 12), rel=0.01)


def test_partial_rank_correlations_are_those_of_the_residuals():
    def formula(a, b, c):
        return np.exp(3 * a) - 4 * b + np.sin(1e4 * c)

    result = of_formula(formula, UNIT, "prcc", n=200)
    draws = ef.sample(UNIT, 200, "latin_hypercube").to_dataarray().values
    ranks = stats.rankdata([*draws, formula(*draws)], axis=1)
    for k in range(3):
        others = np.column_stack([np.ones(200), *np.delete(ranks[:3], k, 0)])
        pair = ranks[[k, 3]].T
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        r = np.corrcoef(residuals.T)[0, 1]
        assert result.prcc[k].item() == pytest.approx(r, abs=1e-10)
        upper = np.tanh(np.arctanh(r) + stats.norm.ppf(0.975) / np.sqrt(200 - 3 - 2))
        assert result.prcc_upper[k].item() == pytest.approx(upper)
    assert result.p_value[0] < 1e-10 and result.p_value[2] > 0.01


def test_rank_correlation_warns_of_a_result_that_is_not_monotone():
    with pytest.warns(ef.EpiframeWarning, match="method='sobol'"):
        of_formula(lambda a, b, c: (a - 0.5) ** 2, UNIT, "prcc", n=200)


@pytest.mark.parametrize(("size", "second"), [(1, 1), (1e9, 1 / 86400)])
def test_elasticities_of_the_sir_peak(size, second):
    model = ef.model("sir", N=size, beta=0.5 * second, gamma=0.2 * second)
    result = sensitivity(model, "outbreak", "peak", ["beta", "gamma", "N", "initial_I"])
    peak = 1 - 0.4 + 0.4 * np.log(0.4 / 0.99)
    by_gamma = 0.4 * np.log(0.4 / 0.99) / peak
    exact = np.array([-by_gamma, by_gamma, 1, 0.01 / peak])
    np.testing.assert_allclose(result.elasticity, exact, rtol=1e-5)
    assert result.value.item() == pytest.approx(size * peak, rel=1e-7) and result.converged.all()
    assert (result.elasticity_upper - result.elasticity_lower < 1e-3).all()


def test_a_corner_is_flagged_and_the_rest_are_not():
    with pytest.warns(ef.EpiframeWarning, match="elasticity to b is doubtful"):
        result = of_formula(lambda a, b, c: a**3 * np.maximum(b, 2) / c)
    assert result.converged.values.tolist() == [True, False, True]
    np.testing.assert_allclose(result.elasticity[[0, 2]], [3, -1], rtol=1e-8)
    assert within(result.isel(parameter=1), "elasticity", 0.9)


@pytest.mark.parametrize("method", ["sobol", "prcc"])
def test_failed_runs_are_counted_and_reported(method):
    def fragile(model):
        if model.params["a"] > 0.75:
            raise ef.ComputeError("a is too large.", "diverged")
        return xr.Dataset({"y": np.nan if model.params["a"] < 0.25 else model.params["b"]})

    ranges = {"a": (0, 1), "b": (0, 1)}
    with pytest.warns(ef.EpiframeWarning, match="runs failed.*biased.*a is too large") as caught:
        result = sensitivity(KNOBS, fragile, "y", ranges, method, n=32, progress=False)
    runs = result.runs.item()
    assert result.failed == runs / 2
    assert all(
        f"{runs // 4} {word}" in str(caught[0].message) for word in ("diverged", "undefined")
    )
    assert "runs failed" in result.attrs["warnings"]
    assert f"{runs // 2} of {runs} runs failed" in ef.plot(result).opts.get().kwargs["title"]


def test_a_function_of_one_run_is_not_taken_for_one_of_the_batch():
    def centred(ds):  # on a batch, the mean would mix the runs
        return ds.x.isel(time=0) - ds.x.mean()

    options = {"time": [0, 1], "n": 16, "progress": False}
    result = sensitivity(KNOBS, "simulate", centred, {"initial_x": (1, 3)}, "prcc", **options)
    assert result["mean"].item() == pytest.approx(1 - np.exp(-1), rel=0.02)


def test_a_constant_result_has_no_indices():
    with pytest.warns(ef.EpiframeWarning, match="1 in every run"):
        assert of_formula(lambda a, b, c: 0 * a + 1, UNIT, n=16).total_order.isnull().all()


def test_a_store_is_resumed(tmp_path):
    first = of_formula(lambda a, b, c: a + b, UNIT, n=64, store=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    xr.testing.assert_equal(of_formula(lambda a, b, c: a + b, UNIT, n=64, store=tmp_path), first)
    assert written and written == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}


def test_the_tornado_puts_the_largest_effect_on_top(tmp_path):
    ef.save(of_formula(lambda a, b, c: a * c**2 / b**3), tmp_path / "local.nc")
    bars, whiskers, _ = ef.plot(ef.load(tmp_path / "local.nc"))
    assert bars["parameter"].tolist() == ["a", "c", "b"]
    np.testing.assert_allclose([bars["x1"], whiskers["x0"]], [[1, 2, -3]] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "r00"}, "Did you mean 'r0'"),
        ({"quantity": "X"}, "Did you mean 'x'"),
        ({"quantity": "x"}, "a value for each time"),
        ({"quantity": lambda ds: ds.x}, "one number"),
        ({"quantity": lambda ds: ds.y}, "raised AttributeError"),
        ({"quantity": 3}, "`quantity` is"),
        ({"ranges": {"aa": (0, 1)}}, "Did you mean 'a'"),
        ({"ranges": {"a": (1, 0)}}, "low < high"),
        ({"ranges": ["a"], "method": "sobol"}, "needs a range"),
        ({"method": "sobel"}, "Did you mean 'sobol'"),
        ({"method": "prcc", "n": 3}, "too few"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"rtoll": 1e-6}, "Did you mean 'rtol'"),
    ],
)
def test_bad_input_is_named(options, message):
    call = {"of": "simulate", "quantity": lambda ds: ds.x.sum("time"), "ranges": UNIT, "n": 8}
    with pytest.raises(ef.InputError, match=message):
        sensitivity(KNOBS, **call | options, time=[0, 1], progress=False)


def test_a_condition_that_mostly_agrees_with_the_batch_is_still_applied_to_each_run():
    def severe(ds):
        return (ds.I.max() > 0.2) & (ds.R.isel(time=-1) > 0.5)

    options = {"of": "simulate", "time": range(0, 200, 2), "ranges": {"beta": (0.3, 3)}, "n": 64}
    each, whole = (
        ef.analyse("sensitivity", ef.model("sir"), quantity=quantity, **options)["mean"].item()
        for quantity in (lambda ds: float(severe(ds)), severe)
    )
    assert whole == each < 0.99
