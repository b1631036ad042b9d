import numpy as np
import pytest
import xarray as xr

import epiframe as ef

MODEL = ef.model("tuberculosis")


def states(row):
    return [float(row[name]) for name in MODEL.states]


def test_three_equilibria_below_the_threshold():
    assert ef.analyse("r0", MODEL).reproduction_number == pytest.approx(0.9475196058, rel=1e-9)
    ds = ef.analyse("equilibria", MODEL)
    free, saddle, endemic = (ds.isel(equilibrium=k) for k in range(3))
    assert ds.stable.values.tolist() == [True, False, True]
    assert ds.disease_free.values.tolist() == [True, False, False]
    assert states(free) == pytest.approx([100, 0, 0, 0, 0], rel=1e-14, abs=0)
    expected = [94.93866211, 0.019725315036, 4.3948301482, 0.025769197034, 0.11069224348]
    assert states(saddle) == pytest.approx(expected, rel=1e-9)
    expected = [37.7633603513, 0.6097856879, 28.0999741998, 1.8462499743, 5.9757558691]
    assert states(endemic) == pytest.approx(expected, rel=1e-9)
    assert (saddle.kind, endemic.kind) == ("saddle", "focus")
    assert ds.eigenvalue_real[1:, 0].values == pytest.approx(
        [0.0038464089, -0.0135125456], abs=1e-10
    )
    assert endemic.eigenvalue_imag[0] == pytest.approx(0.0215247399, abs=1e-10)


def test_the_threshold_is_backward():
    ds = ef.analyse("threshold", MODEL, param="gamma0", bounds=(0.01, 0.5))
    assert ds.value == pytest.approx(0.1587161450, rel=1e-9)
    assert ds.direction == "backward"


def test_the_number_of_equilibria_changes_just_where_it_should():
    edges = np.array([0.1587161450, 0.3244513448])[:, None] + [-1e-8, 1e-8]
    ds = ef.analyse("equilibria", MODEL, over={"gamma0": edges.ravel()})
    assert ds.found.sum("equilibrium").values.tolist() == [2, 3, 3, 1]


def test_a_large_batch_misses_nothing():
    gamma0 = np.linspace(0.01, 0.5, 4000)
    ds = ef.analyse("equilibria", MODEL, over={"gamma0": gamma0})
    expected = np.select([gamma0 < 0.1587161450, gamma0 < 0.3244513448], [2, 3], 1)
    np.testing.assert_array_equal(ds.found.sum("equilibrium"), expected)


def test_who_starts_an_epidemic():
    first = np.eye(4)
    over = xr.Dataset(
        {f"initial_{n}": ("case", first[k]) for k, n in enumerate(list(MODEL.states)[1:])}
    )
    ds = ef.analyse("basins", MODEL, over=over)
    assert ds.attractor.values.tolist() == [2, 0, 2, 2]


def test_year_100():
    expected = [39.3795222628, 0.6726065642, 31.87627924, 2.1952428172, 6.3481275453]
    assert states(ef.simulate(MODEL, [0, 100]).isel(time=-1)) == pytest.approx(expected, rel=1e-7)
