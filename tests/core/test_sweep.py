"""A sweep gives what one batch would, whatever the chunks."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import epiframe as ef

SIR = ef.model("sir")
TIME = np.arange(0.0, 50, 10)
GRID = {"beta": np.linspace(0.1, 1, 5), "initial_I": [0.01, 0.02, 0.03]}


def sweep(*arguments, **options):
    return ef.sweep(*arguments, **{"progress": False} | options)


@ef.Analysis()
def multiples(model, limit=1.0):
    """A stranger's analysis, with as many rows as beta has multiples up to `limit`."""
    beta = model.params["beta"]
    if beta == 0:
        raise ef.ComputeError("Zero has no end of multiples.", "endless")
    if beta > limit:
        raise ef.InputError("beta is past the limit.")
    rows = beta * np.arange(1, int(limit / beta) + 1)
    words = ["é" * k for k in range(len(rows))]
    return xr.Dataset({"multiple": ("row", rows), "word": ("row", words), "count": len(rows)})


@pytest.mark.parametrize("chunk_size", [None, 2, 7])
def test_a_grid_equals_the_batch(chunk_size):
    swept = sweep("simulate", SIR, GRID, time=TIME, chunk_size=chunk_size)
    assert isinstance(swept.I.data, dask.array.Array)
    xr.testing.assert_identical(swept.compute(), ef.simulate(SIR, TIME, over=GRID))


def test_a_dataset_keeps_its_dims_and_dates_stay_dates():
    over = xr.Dataset(
        {"beta": (("town", "draw"), np.linspace(0.2, 0.9, 6).reshape(2, 3))},
        {"town": ["Köln", "York"]},
    )
    days = np.arange("2020-03-01", "2020-03-06", dtype="datetime64[D]")
    swept = sweep("simulate", SIR, over, time=days, chunk_size=2)
    xr.testing.assert_identical(swept.compute(), ef.simulate(SIR, days, over=over))


def test_whole_arrays_and_failed_runs():
    model = ef.Model(
        "square",
        {"x": ef.State(dims="site")},
        {"a": ef.Param(1.0, dims="site")},
        rhs=lambda t, y, p: {"x": p.a * y.x**2},
        coords={"site": ["A", "B"]},
        initial={"x": 1},
    )
    options = {"over": {"a": [[0.1, 0.2], [2, 0], [0, 3], [3, 3], [0.3, 0]]}, "time": [0, 1]}
    with pytest.warns(ef.EpiframeWarning, match="3 of 5 runs failed") as caught:
        swept = sweep("simulate", model, chunk_size=2, **options)
    assert len(caught) == 1
    with pytest.warns(ef.EpiframeWarning):
        xr.testing.assert_equal(swept.compute(), ef.simulate(model, **options))
    np.testing.assert_allclose(swept.x[0, 1], [1 / 0.9, 1 / 0.8], rtol=1e-6)


def test_equilibria_are_padded_across_chunks_and_keep_brings_found():
    model = ef.Model(
        "fold", {"x": ef.State(bounds=(-3, 3))}, {"m": 0.0}, rhs=lambda t, y, p: {"x": p.m - y.x**2}
    )
    over = {"m": [-2.0, -1.0, 1.0, 4.0]}
    with pytest.warns(ef.EpiframeWarning, match="No equilibrium"):
        swept = sweep("equilibria", model, over, keep=["x", "stable"], chunk_size=2)
    with pytest.warns(ef.EpiframeWarning, match="No equilibrium was found in 2 of 4 runs"):
        batch = ef.analyse("equilibria", model, over=over)
    assert set(swept.data_vars) == {"x", "stable", "found"}
    np.testing.assert_allclose(swept.x, [[np.nan] * 2] * 2 + [[-1, 1], [-2, 2]])
    xr.testing.assert_allclose(swept, batch[list(swept)])


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([0, 0.2, 0.3, 0.5, 0.9, 2]), min_size=1, max_size=5, unique=True),
    st.integers(1, 6),
)
@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_a_looped_analysis_with_ragged_failed_and_refused_runs(betas, chunk_size):
    over = {"beta": [*betas, 0.4], "gamma": [0.1, 0.2]}
    swept = sweep(multiples, SIR, over, chunk_size=chunk_size)
    xr.testing.assert_equal(swept.compute(), multiples(SIR, over=over))


def test_a_plugin_is_swept_by_name(install_plugin):
    source = """
        import xarray as xr
        import epiframe as ef

        def ratio(model, power=1):
            return xr.Dataset({"ratio": (model.params["beta"] / model.params["gamma"]) ** power})

        @ef.hookimpl
        def epiframe_analyses():
            return {"ratio": ratio}
    """
    install_plugin("ratios", source)
    swept = sweep("ratio", SIR, {"beta": [0.2, 0.4, 0.6]}, power=2)
    np.testing.assert_allclose(swept.ratio, [1, 4, 9])


def test_a_grid_that_no_memory_could_hold_is_never_built(tmp_path):
    def first_runs(model, over=None):
        if over["beta"][0] > 0.1:
            raise KeyboardInterrupt
        return ef.Result(ef.Batch(model, over)).finish()

    over = dict.fromkeys(["beta", "gamma", "N", "initial_I"], np.linspace(0.1, 1, 1000))
    with pytest.raises(KeyboardInterrupt):
        sweep(first_runs, SIR, over, store=tmp_path)
    assert [path.name for path in tmp_path.glob("*.nc")] == ["chunk-00000000.nc"]


def test_a_small_vectorised_sweep_is_one_batch():
    assert (
        sweep("simulate", SIR, ef.sample({"beta": (0, 1)}, 500), time=TIME).I.data.npartitions == 1
    )


def test_the_result_saves_and_plots(tmp_path):
    swept = sweep("simulate", SIR, {"beta": [0.3, 0.6]}, time=TIME, chunk_size=1)
    ef.save(swept, tmp_path / "all.nc")
    xr.testing.assert_identical(ef.load(tmp_path / "all.nc"), swept.compute())
    assert len(ef.plot(swept)) > 0


def test_the_progress_bar_counts_runs(capsys):
    ef.sweep("simulate", SIR, GRID, time=TIME)
    assert "15/15" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "simulat"}, "Did you mean 'simulate'"),
        ({"over": {}}, "needs values"),
        ({"over": {"betta": [1]}}, "Did you mean 'beta'"),
        ({"over": ef.sample({"beta": (-1, 1)}, 8)}, "beta"),
        ({"keep": "i"}, "Did you mean 'I'"),
        ({"keep": []}, "`keep` takes"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a dask.distributed.Client"),
        ({"store": "s3://bucket"}, "path of a folder"),
        ({"rtoll": 1e-6}, "Did you mean 'rtol'"),
        ({"rtol": 5}, "`rtol` must be"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_in_the_store(options, message, tmp_path):
    call = {"name": "simulate", "model": SIR, "over": GRID, "time": TIME, "store": tmp_path}
    with pytest.raises(ef.InputError, match=message):
        sweep(**call | options)
    assert not list(tmp_path.iterdir())


def test_an_option_that_every_run_refuses_is_raised(tmp_path):
    with pytest.raises(ef.InputError, match="past the limit"):
        sweep(multiples, SIR, GRID, limit=0, store=tmp_path)
    assert not list(tmp_path.iterdir())
