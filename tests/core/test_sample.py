"""Samples fill their ranges evenly, and repeat from a seed."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import epiframe as ef

RANGES = {"beta": (0.2, 0.6), "initial_I": (1e-9, 5e-9)}


def strata(values, low, high, count):
    return np.floor((values - low) / (high - low) * count).astype(int).values


@pytest.mark.parametrize(("method", "n"), [("sobol", 64), ("latin_hypercube", 50), ("lhs", 7)])
def test_each_stratum_of_each_range_holds_one_draw(method, n):
    draws = ef.sample(RANGES, n, method)
    for name, ends in RANGES.items():
        assert sorted(strata(draws[name], *ends, n)) == list(range(n))


def test_a_sobol_sample_is_even_in_two_ranges_at_once():
    draws = ef.sample(RANGES, 2**16)  # more than are drawn at a time
    rows, columns = (strata(draws[name], *ends, 256) for name, ends in RANGES.items())
    assert len(np.unique(256 * rows + columns)) == 2**16


@pytest.mark.parametrize("method", ["sobol", "latin_hypercube", "random"])
def test_the_seed_decides(method):
    first, again, other = (ef.sample(RANGES, 10, method, seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert (first.beta != other.beta).all()


def test_distributions_and_names_that_move_together():
    draws = ef.sample({("a", "b"): stats.loguniform(1e-4, 1), "c": stats.norm(3, 2)}, 1e3)
    np.testing.assert_array_equal(draws.a, draws.b)
    assert stats.kstest(np.log10(draws.a), stats.uniform(-4, 4).cdf).statistic < 0.01
    assert stats.kstest(draws.c, stats.norm(3, 2).cdf).statistic < 0.01


def test_a_sample_is_an_over():
    draws = ef.sample(RANGES, 4)
    paths = ef.simulate(ef.model("sir"), [0, 1], over=draws)
    np.testing.assert_array_equal(paths.I.isel(time=0), draws.initial_I)
    np.testing.assert_array_equal(paths.beta, draws.beta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": {}}, "takes a mapping"),
        ({"ranges": {"a": (2, 1)}}, "range of 'a'.*low < high"),
        ({"ranges": {"a": 1}}, "range of 'a'"),
        ({"ranges": {"a": (0, np.inf)}}, "range of 'a'"),
        ({"ranges": {"a": stats.loguniform}}, "distribution of 'a'"),
        ({"ranges": {"a": (0, 1), ("a", "b"): (0, 1)}}, "'a' twice"),
        ({"n": 0}, "`n` must be"),
        ({"n": 2.5}, "`n` must be"),
        ({"n": 1e14}, "memory"),
        ({"method": "sobel"}, "Did you mean 'sobol'"),
        ({"seed": -1}, "`seed` must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ef.InputError, match=message):
        ef.sample(**{"ranges": RANGES, "n": 8} | options)
