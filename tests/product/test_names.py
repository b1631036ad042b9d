"""A name that `Model` accepts works in every analysis, file and figure."""

import os

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import epiframe as ef

# What results call things, what Python and the libraries do, and what needs quoting somewhere.
TAKEN = """point branch stable mode status run value margin parameter equilibrium kind order sample
    x y index variable name dims values peak volume found reproduction_number lambda class self
    model bifurcation infected policy viable threshold estimate over derivative attractor E pi"""
NAMES = st.sampled_from(TAKEN.split()) | st.text(
    "aZ9_ ,.-+*(){}<>&$@%#:;'\"\\é\u0301β名", min_size=1, max_size=5
)


def sirs(S, I, R, beta, gamma, flow, output, dim, label):
    return ef.Model(
        "m",
        {S: ef.State(bounds=(0, 1)), I: ef.State(bounds=(0, 1)), R: ef.State(bounds=(0, 1))},
        {beta: 0.5, gamma: ef.Param([0.2, 0.1], dims=dim)},
        flows=[
            ef.Flow(S, I, lambda t, y, p: p[beta] * y[S] * y[I], name=flow),
            ef.Flow(I, R, lambda t, y, p: p[gamma][0] * y[I]),
            ef.Flow(R, S, lambda t, y, p: p[gamma][1] * (1 - y[S] - y[I])),
        ],
        outputs={output: lambda t, y, p: p[gamma] * y[I]},
        coords={dim: [label, "other"]},
        infected=[I],
        initial={S: 0.99, I: 0.01},
    )


def results(model, S, I, R, beta, *_):
    grid = dict.fromkeys([S, I], np.linspace(0, 0.5, 7))
    run = ef.simulate(model, range(9), over={beta: [0.5, 0.6]})
    yield run
    yield ef.sweep("r0", model, {beta: [0.5, 0.6]}, progress=False).compute()
    data = xr.Dataset(
        {"seen": ("time", run[I].values[0] * (1 + 0.01 * np.cos(range(9))))}, {"time": range(9)}
    )
    options = {
        "r0": {},
        "equilibria": {},
        "formulas": {},
        "threshold": {"param": beta, "bounds": (0.1, 1)},
        "continuation": {"param": beta, "bounds": (0.1, 1), "seeds": 3},
        "phase_plane": {"grid": grid},
        "lyapunov": {"function": lambda t, y, p: y[I], "grid": grid},
        "basins": {"over": {f"initial_{I}": [0.005, 0.01]}},
        "viability": {"grid": grid, "controls": {beta: (0.1, 0.5)}, "caps": {I: 0.3}},
        "optimal_control": {
            "time": [0, 5],
            "controls": {beta: (0.1, 0.5)},
            "cost": lambda t, y, p: y[I] - p[beta],
            "starts": 1,
        },
        "sensitivity": {
            "of": "simulate",
            "quantity": lambda ds: ds[I].isel(time=-1),
            "ranges": [beta],
            "time": [0, 5],
        },
        "fit": {
            "data": data,
            "observe": {"seen": I},
            "estimate": {beta: (0.1, 1)},
            "noise": "normal",
            "starts": 1,
        },
        "outbreak": {"state": I},
    }
    for name, own in options.items():
        yield ef.analyse(name, model, **own)
    yield (drawn := ef.analyse("posterior", model, **options["fit"], draws=20, warmup=50, chains=1))
    yield ef.analyse("forecast", model, result=drawn, ahead=2)


def numbers(ds):
    values = [np.ravel(x) for x in ds.variables.values() if x.dtype.kind == "f"]
    return np.sort(np.concatenate([[], *values]))


def check(names, folder, plain):
    model = sirs(*names)
    for ds, wanted in zip(results(model, *names), plain, strict=True):
        np.testing.assert_allclose(
            numbers(ds), numbers(wanted), 1e-7, 1e-9, err_msg=ds.attrs["analysis"]
        )
        ef.save(ds, folder / "a.nc")
        assert ef.load(folder / "a.nc").identical(ds)
        hv.render(ef.plot(ds))
    hv.render(ef.plot(model))
    for suffix in ("toml", "xml"):
        ef.write_model(model, folder / f"m.{suffix}")
        again = ef.read_model(folder / f"m.{suffix}")
        rates = (np.asarray(m.system.rhs(0.0, m.start(), m.theta)) for m in (again, model))
        np.testing.assert_allclose(*map(np.sort, rates), atol=1e-15)


@pytest.fixture(scope="module")
def plain():
    names = [*"SIR", "beta", "gamma", "infection", "cases", "stay", "first"]
    return list(results(sirs(*names), *names))


def accepted(names):
    try:
        return sirs(*names)
    except ef.InputError:
        return None


@pytest.mark.filterwarnings("ignore::epiframe.EpiframeWarning")
@settings(
    max_examples=int(os.environ.get("EPIFRAME_NAMES", 2)), phases=[Phase.explicit, Phase.generate]
)
@example(names=["status", "sample", "found", "y", "value", "a,b", "margin", "mode", "a b"])
@given(names=st.lists(NAMES, min_size=9, max_size=9, unique=True).filter(accepted))
def test_any_names(names, plain, tmp_path_factory):
    check(names, tmp_path_factory.mktemp("names"), plain)
