"""Running totals, data along dims, the interval of R0, and a fitted model's clock."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import epiframe as ef
from epiframe_inference import fit, fitted, forecast

DAYS = np.arange(61.0)
RATES = {"beta": (0.1, 2), "gamma": (0.05, 1)}


@pytest.fixture(scope="module")
def daily(new_cases):
    return np.random.default_rng(0).poisson(new_cases(DAYS)).astype(float)


def fit_to(model, values, quantity="cases", **options):
    data = {"time": DAYS[1:], "n": values}
    return fit(model, data, {"n": quantity}, RATES, **{"noise": "poisson", "start": 0} | options)


@pytest.mark.parametrize("quantity", ["cases", "cumulative_cases"])
def test_totals_are_fitted_by_their_increments_whatever_they_start_from(town, daily, quantity):
    totals = fit_to(town, 5000 + daily.cumsum(), quantity, cumulative=["n"])
    plain = fit_to(town, np.append(np.nan, daily[1:]))
    for name in ("estimate", "lower", "upper", "log_likelihood"):
        np.testing.assert_allclose(totals[name], plain[name], rtol=1e-6)


def test_an_increment_over_a_gap_has_the_noise_of_all_its_rows(town, daily, new_cases):
    totals = np.where(np.isin(DAYS[1:], [20, 21, 40]), np.nan, daily.cumsum())
    found = fit_to(town, totals, cumulative="n", noise="negative_binomial", dispersion=30)
    times = DAYS[1:][~np.isnan(totals)]
    k, means = 30 * np.diff(times), new_cases(times, *found.estimate.values)
    wanted = stats.nbinom.logpmf(np.diff(totals[~np.isnan(totals)]), k, k / (k + means)).sum()
    assert found.log_likelihood == pytest.approx(wanted, 1e-7)


@pytest.mark.parametrize(
    ("rows", "change"), [(slice(30, None), -900), (slice(30, 31), -900), (slice(30, 31), 900)]
)
@pytest.mark.parametrize("noise", ["poisson", "normal"])
def test_a_correction_does_not_bias_the_fit(town, daily, rows, change, noise):
    totals = daily.cumsum()
    fall = 30 + (change > 0)
    clean = fit_to(
        town,
        np.where((abs(DAYS[:-1] - fall) < 2) | (DAYS[:-1] == 0), np.nan, daily),
        noise=noise,
        level=None,
    )
    totals[rows] += change
    with pytest.warns(ef.EpiframeWarning, match="less than the total before"):
        found = fit_to(town, totals, cumulative="n", noise=noise, level=None)
    np.testing.assert_allclose(found.estimate, clean.estimate, rtol=1e-6)


@pytest.mark.parametrize("quantity", ["cases", "cumulative_cases"])
def test_totals_that_are_not_declared_warn(town, daily, quantity):
    with pytest.warns(ef.EpiframeWarning) as caught:
        fit_to(town, daily.cumsum(), quantity, noise="normal", level=None)
    assert any("cumulative=['n']" in str(warning.message) for warning in caught)


def test_correlated_residuals_warn(town, new_cases):
    with pytest.warns(ef.EpiframeWarning, match="correlated from row to row"):
        fit_to(town, new_cases(DAYS) + 10 * np.sin(DAYS[1:] / 2), noise="normal")


def test_the_interval_of_r0_is_its_profile(town, daily, new_cases):
    found = fit_to(town, daily)
    beta, gamma = found.estimate.values
    assert found.reproduction_number == pytest.approx(beta / gamma)
    for end in (found.reproduction_number_lower.item(), found.reproduction_number_upper.item()):
        refit = optimize.minimize_scalar(
            lambda g, end=end: -stats.poisson.logpmf(daily, new_cases(DAYS, end * g, g)).sum(),
            (0.9 * gamma, gamma),
        )
        assert 2 * (refit.fun + found.log_likelihood) == pytest.approx(3.8415, abs=0.01)
    assert "reproduction_number" not in fit_to(ef.Model(**town.arguments | {"infected": []}), daily)


def test_r0_that_the_data_leave_open_runs_to_the_bounds(town, new_cases):
    early = np.where(DAYS[1:] <= 8, new_cases(DAYS).round(), np.nan)
    with pytest.warns(ef.EpiframeWarning):
        found = fit(town, {"time": DAYS[1:], "n": early}, {"n": "cases"}, RATES, "poisson", 0)
    assert found.reproduction_number_lower < 1.5 and found.reproduction_number_upper > 6


@pytest.fixture(scope="module")
def regions(town):
    states = dict.fromkeys("SI", ef.State(dims="region"))
    params = {"beta": ef.Param([0.5] * 3, dims="region"), "gamma": 0.2}
    coords = {"region": ["North", "Middle", "South"]}
    return ef.Model(**town.arguments | {"states": states, "params": params, "coords": coords})


def test_a_long_table_is_matched_to_the_model_by_its_labels(regions, new_cases, tmp_path):
    truth = {"south": 0.6, "North": 0.4}
    rows = [(t, k, n) for k, b in truth.items() for t, n in enumerate(new_cases(DAYS, b), 1)]
    pd.DataFrame(rows, columns=["day", "Land", "n"]).round().to_csv(tmp_path / "a.csv", index=False)
    estimate = dict.fromkeys(["beta_North", "beta_South"], (0.1, 1))
    options = {"noise": "poisson", "start": 0, "table": {"by": "land"}}
    found = fit(regions, tmp_path / "a.csv", {"n": "cases"}, estimate, **options)
    np.testing.assert_allclose(found.estimate, [0.4, 0.6], rtol=1e-3)
    assert found.column.values.tolist() == ["n_North", "n_South"]
    median = forecast(regions, found, [30, 31]).n.sel(quantile=0.5, time=31)
    assert median.sel(region="North") == pytest.approx(new_cases(DAYS)[30], 0.02)
    assert median.sel(region="Middle").isnull()


@pytest.mark.parametrize(
    ("labels", "quantity", "message"),
    [
        (["North", "Total"], "cases", "Unknown label.*'Total'"),
        (["North", "South"], "I_North", "sum"),
    ],
)
def test_dims_that_do_not_match_are_refused(regions, labels, quantity, message):
    data = xr.DataArray(np.ones((2, 2)), {"time": [1, 2], "region": labels}, name="n")
    with pytest.raises(ef.InputError, match=message):
        fit(regions, data, {"n": quantity}, {"gamma": (0.1, 1)})


def test_a_fitted_model_keeps_its_clock(town, new_cases, tmp_path):
    dates = pd.date_range("2021-03-01", periods=len(DAYS))
    data = pd.DataFrame({"n": new_cases(DAYS)}, dates[1:])[:30]
    model = fitted(town, fit(town, data, {"n": "cases"}, RATES, start=dates[0], level=None))
    ef.write_model(model, tmp_path / "m.toml")
    for same in (model, pickle.loads(pickle.dumps(model)), ef.read_model(tmp_path / "m.toml")):
        for times in (dates[40:], DAYS[40:]):
            later = ef.simulate(same.with_params(), times).cumulative_cases.diff("time")
            np.testing.assert_allclose(later, new_cases(DAYS)[40:], rtol=1e-5)
    assert ef.simulate(model, dates[40:], initial={"S": 5, "I": 1}).S[0] == 5
    with pytest.warns(ef.EpiframeWarning, match="Begin `time` there"):
        ef.simulate(model, dates - pd.Timedelta(days=1))
