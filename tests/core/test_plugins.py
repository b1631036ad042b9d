import numpy as np
import pytest
import xarray as xr

import epiframe as ef

ANALYSES = """
import numpy as np, xarray as xr, epiframe as ef

def multiples(model, limit=1.0):
    beta = model.params["beta"]
    if beta > limit:
        raise ef.ComputeError("Too fast.", "too_fast")
    values = np.arange(beta, limit, beta)
    if len(values) > 2:
        ef.warn("Many.")
    more = {"start": model.initial["I"], "word": "x" * len(values)}
    return xr.Dataset({"value": ("row", values), **more})

@ef.hookimpl
def epiframe_analyses():
    return {"multiples": multiples}
"""


def test_a_plain_function_gets_over_with_padding_and_status(install_plugin):
    install_plugin("plain", ANALYSES)
    over = {"beta": [0.3, 0.6, 2], "initial_I": [0.5]}
    with pytest.warns(ef.EpiframeWarning) as caught:
        ds = ef.analyse("multiples", ef.model("sir"), over=over).isel(initial_I=0)
    assert ["Many." in str(w.message) for w in caught] == [True, False]
    np.testing.assert_allclose(ds.value, [[0.3, 0.6, 0.9], [0.6, np.nan, np.nan], [np.nan] * 3])
    assert ds.found.sum("row").values.tolist() == [3, 1, 0]
    assert ds.status.values.tolist() == ["ok", "ok", "too_fast"]
    assert ds.word.values.tolist() == ["xxx", "x", ""]
    assert ds.start[0] == 0.5
    assert (ds.analysis, ds.options) == ("multiples", '{"limit": 1.0}')


def test_unknown_names_list_the_near_ones():
    with pytest.raises(ef.InputError, match=r"Unknown model 'SIR'\. Did you mean 'sir'"):
        ef.model("SIR")
    with pytest.raises(ef.InputError, match="Did you mean 'response'"):
        ef.model("carriers", respons="sigmoid")
    with pytest.raises(ef.InputError, match="Did you mean 'equilibria'"):
        ef.analyse("equilibrium", ef.model("sir"))
    with pytest.raises(ef.InputError, match=r"with_params\(beta"):
        ef.analyse("r0", ef.model("sir"), beta=1)
    with pytest.raises(ef.InputError, match="missing a required argument: 'param'"):
        ef.analyse("threshold", ef.model("sir"))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import not_installed", "No module named 'not_installed'"),
        ("def epiframe_models(): pass", "no function marked"),
        ("import epiframe as ef\n@ef.hookimpl\ndef epiframe_model(): pass", "unknown hook"),
        ("import epiframe as ef\n@ef.hookimpl\ndef epiframe_models(): return [1]", "a mapping"),
        (
            "import epiframe as ef\n@ef.hookimpl\ndef epiframe_solvers(): return {'a': 1}",
            "ef.Solver",
        ),
    ],
)
def test_a_broken_plugin_warns_once_and_the_rest_work(install_plugin, source, cause):
    install_plugin("broken", source)
    with pytest.warns(ef.EpiframeWarning, match=f"'broken'.*{cause}") as caught:
        assert ef.model("sir").name == "sir"
        assert ef.model("seirs").name == "seirs"
    assert len(caught) == 1


def test_a_contested_name_fails_only_when_used(install_plugin):
    install_plugin(
        "rival", "import epiframe as ef\n@ef.hookimpl\ndef epiframe_models(): return {'sir': print}"
    )
    assert ef.model("seirs").name == "seirs"
    with pytest.raises(ef.EpiframeError, match="epiframe_classic and rival both claim"):
        ef.model("sir")


def test_the_model_keeps_a_name_that_a_result_wants_too():
    model = ef.Model("m", ["value"], rhs=lambda t, y, p: {"value": -y.value})
    result = ef.Result(model)
    result.add_states([], [1.0])
    assert result.add("value", [], 2.0, "a result") == "value_"
    xr.testing.assert_equal(result.finish(), xr.Dataset({"value": 1.0, "value_": 2.0}))
