"""Values with labels of their own go by those, wherever an array is taken."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epiframe as ef

AGES = ["child", "adult", "old"]
VECTOR = pd.Series([1.0, 2.0, 3.0], AGES)
MATRIX = pd.DataFrame(np.arange(9.0).reshape(3, 3), AGES, AGES)
SHUFFLED = VECTOR.iloc[[2, 0, 1]], MATRIX.iloc[[1, 2, 0], [2, 0, 1]]
FORMS = {
    "pandas": SHUFFLED,
    "mapping": (SHUFFLED[0].to_dict(), SHUFFLED[1].to_dict("index")),
    "xarray": (
        xr.DataArray(SHUFFLED[0], dims="age"),
        xr.DataArray(SHUFFLED[1], dims=("age", "age_to")).T,
    ),
}


def build(k=(1, 1, 1), c=MATRIX.values, initial=None, **more):
    return ef.Model(
        "groups",
        {"x": ef.State(dims="age")},
        {"k": k, "c": c},
        flows=[ef.Flow("x", None, lambda t, y, p: p.k * y.x)],
        coords={"age": AGES},
        initial={"x": 1} if initial is None else initial,
        **more,
    )


@pytest.mark.parametrize("form", FORMS)
def test_parameters_and_starts(form):
    vector, matrix = FORMS[form]
    declared = ef.Param(vector, dims="age"), ef.Param(matrix, dims=("age", "age"))
    for model in (build(vector, matrix), build(*declared), build().with_params(k=vector, c=matrix)):
        assert model.params["k"].tolist() == [1, 2, 3]
        assert model.params["c"].tolist() == MATRIX.values.tolist()
    follows = build(initial=lambda p: {"x": vector})
    for model in (build(initial={"x": vector}), build().with_initial(x=vector), follows):
        assert model.initial["x"].tolist() == [1, 2, 3]
    assert (ef.Batch(follows, {"k_old": [1, 2]}).y0 == [1, 2, 3]).all()


@pytest.mark.parametrize("form", FORMS)
def test_over_schedules_and_histories(form):
    vector, times = FORMS[form][0], [0, 1]
    runs = [
        ef.simulate(build(), times, over={"k": [vector]}),
        ef.sweep("simulate", build(), {"k": [vector]}, time=times),
        ef.simulate(build(), times, over={"k": pd.DataFrame([SHUFFLED[0]])}),
        ef.simulate(build().with_params(k=ef.Schedule({0: vector})), times),
        ef.simulate(build().with_params(k=lambda t: vector), times),
    ]
    for run in runs:
        np.testing.assert_allclose(run.x.sel(time=1).squeeze(), np.exp(-VECTOR), 1e-7)
    model = build(delays={"past": ef.Delay("x", 1)})
    for past in (vector, lambda t: vector):
        assert ef.History(model, {"x": past}, 0).states(np.array([-1.0])).tolist() == [[1, 2, 3]]


def test_other_labels_are_refused_and_none_go_by_place():
    with pytest.raises(ef.InputError, match=r"'k' has the labels \['a', 'b', 'c'\].*'child'"):
        build().with_params(k=pd.Series([1, 2, 3], list("abc")))
    with pytest.raises(ef.InputError, match="labels"):
        build().with_initial(x={"child": 1})
    assert build().with_params(k=pd.Series([3, 2, 1])).params["k"].tolist() == [3, 2, 1]


def test_bounds_named_axes_and_masks():
    state = ef.State(dims="age", bounds=(0, SHUFFLED[0]))
    model = ef.Model("m", {"x": state}, rhs=lambda t, y, p: {"x": 0}, coords={"age": AGES})
    assert model.system.states.upper.tolist() == [1, 2, 3]
    turned = FORMS["xarray"][1].to_pandas()
    assert build().with_params(c=turned).params["c"].tolist() == MATRIX.values.tolist()
    with pytest.raises(ef.InputError, match="NaN"):
        build().with_params(k=np.ma.array([1, 2, 3], mask=[0, 1, 0]))


def test_a_row_of_a_result_is_a_start():
    model = ef.model("sir")
    whole = ef.simulate(model, [0, 10, 20])
    rest = ef.simulate(model, [10, 20], whole.sel(time=10))
    assert rest.I[-1] == pytest.approx(whole.I[-1].item(), rel=1e-7)
    with pytest.raises(ef.InputError, match="Pick a row"):
        ef.simulate(model, [0, 1], whole)


INFLOW = ef.Model("inflow", ["X"], {"q": 1}, flows=[ef.Flow(None, "X", "q")], initial={"X": 1})
DATES = pd.date_range("2020-01-01", periods=9)


@pytest.mark.parametrize(
    ("series", "times"),
    [
        (pd.Series([1.0, 2, 4]), range(9)),
        (pd.Series([1.0, 2, 4], DATES[:3].tz_localize("Asia/Tokyo")), DATES),
        (pd.Series([1.0, 2, 4], DATES[:3].to_period()), DATES),
        (xr.DataArray([4.0, 2, 1], {"time": DATES[2::-1]}), DATES),
    ],
)
def test_a_series_is_a_schedule_that_ends(series, times):
    for value in (series, ef.Schedule(series)):
        model = INFLOW.with_params(q=value)
        assert ef.simulate(model, times[:4]).X[-1] == pytest.approx(8)
        with pytest.warns(ef.EpiframeWarning, match="6 intervals past the end"):
            ef.simulate(model, times)


def test_a_series_may_have_gaps_and_dims():
    with pytest.warns(ef.EpiframeWarning, match="1 gaps"):
        assert dict(ef.Schedule(pd.Series([1, np.nan, 3])).values) == {0: 1, 2: 3}
    arrays = {
        "states": {"X": ef.State(dims="k")},
        "params": {"q": [1, 1]},
        "coords": {"k": [*"ab"]},
    }
    series = xr.DataArray([[1, 2], [10, 20]], {"k": [*"ba"], "time": [0, 1]})
    model = ef.Model(**INFLOW.arguments | arrays).with_params(q=series)
    np.testing.assert_allclose(ef.simulate(model, [0, 2]).X[-1], [31, 4])
