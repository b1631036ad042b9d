"""A solver or analysis gets only the models that it says it handles."""

import numpy as np
import pytest
import xarray as xr

import epiframe as ef

LAGGED = ef.model("sirs_waning")
SCHEDULED = ef.model("sir").with_params(beta=ef.Schedule({0: 0.5, 10: 0.1}))


class Released(ef.Solver):
    """It declares nothing, and says yes to everything."""

    def accepts(self, system):
        return True

    def solve(self, problem):
        return ef.Solution(np.tile(problem.y0, (len(problem.times), 1)))


class Constant(Released):
    features = ()


def size(model):
    return xr.Dataset({"size": model.system.states.size})


def test_a_model_knows_its_features():
    assert ef.model("sir").system.features == set()
    assert SCHEDULED.system.features == {"varying"}
    assert LAGGED.system.features == {"lags"}
    assert ef.model("sirs_waning", stages=3).system.features == {"chains"}


@pytest.mark.parametrize("model", [LAGGED, SCHEDULED])
def test_what_declares_nothing_gets_delays_and_schedules(model):
    assert ef.Analysis()(size)(model)["size"] == model.system.states.size
    assert ef.simulate(model, [0, 1], solver=Released()).S[-1] == model.initial["S"]


@pytest.mark.parametrize("feature", ["events", "chance"])
def test_what_declares_nothing_never_gets_events_or_chance(feature, monkeypatch):
    monkeypatch.setattr(ef.System, "features", frozenset({feature}))
    model = ef.model("sir")
    with pytest.raises(ef.InputError, match=f"size cannot take.*{feature}"):
        ef.Analysis()(size)(model)
    with pytest.raises(ef.InputError, match=f"size cannot take.*{feature}"):
        ef.sweep(size, model, {"beta": [0.1, 0.2]})
    with pytest.raises(ef.InputError, match=f"'Released' cannot take.*{feature}"):
        ef.simulate(model, [0, 1], solver=Released())
    assert ef.Analysis(features=[feature])(size)(model)["size"] == 3


@pytest.mark.parametrize(("model", "named"), [(LAGGED, "fixed lag"), (SCHEDULED, "var.* in time")])
def test_the_core_refuses_by_name_what_is_not_declared(model, named):
    with pytest.raises(ef.InputError, match=named):
        ef.Analysis(features=())(size)(model)
    with pytest.raises(ef.InputError, match=named):
        ef.simulate(model, [0, 1], solver=Constant())


def test_a_feature_that_does_not_exist_is_a_slip():
    with pytest.raises(ef.InputError, match="Did you mean 'lags'"):
        ef.Analysis(features=["lag"])
