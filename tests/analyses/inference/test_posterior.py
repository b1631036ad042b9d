"""Posteriors against quadrature and closed forms, and forecasts from them."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import epiframe as ef
from epiframe._cli import main
from epiframe_inference import fit, fitted, forecast, posterior

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
DAYS = np.arange(1.0, 15)
SCHOOL = ef.model("sir", N=763).with_initial(S=762, I=1)


def school(**options):
    given = {
        "data": {"time": DAYS, "n": IN_BED},
        "observe": {"n": "I"},
        "estimate": {"beta": stats.norm(2, 1), "gamma": "norm(2/5, scale=0.5)"},
        "noise": "negative_binomial",
        "dispersion": stats.invgamma(1, scale=5),
        "start": 0,
    }
    return posterior(SCHOOL, **given | options)


@pytest.fixture(scope="module")
def drawn():
    return school(draws=5000)


def test_the_boarding_school_agrees_with_quadrature(drawn):
    found = [drawn.beta, drawn.gamma, drawn.reproduction_number, 1 / drawn.dispersion]
    wanted = [(1.7349, 0.0528), (0.5420, 0.0454), (3.2224, 0.2757), (0.1375, 0.0748)]
    for draws, (mean, deviation) in zip(found, wanted, strict=True):
        assert draws.dims == ("chain", "draw")
        assert draws.mean() == pytest.approx(mean, abs=0.04 * deviation)
        assert draws.std() == pytest.approx(deviation, 0.05)


def test_arviz_reads_it_and_has_the_same_diagnostics(drawn):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        theirs = arviz.summary(drawn, round_to="none").loc[drawn.parameter.values]
    np.testing.assert_allclose(drawn.r_hat, theirs.r_hat, rtol=1e-6)
    np.testing.assert_allclose(drawn.ess, theirs.ess_bulk, rtol=0.01)


def test_the_seed_alone_decides_a_chain():
    first, again, other = school(), school(), school(seed=1)
    xr.testing.assert_identical(first, again)
    assert not np.isin(first.beta, other.beta).any()


def test_short_or_diverging_chains_warn():
    with pytest.warns(ef.EpiframeWarning) as caught:
        school(draws=30, target_acceptance=0.05)
    told = " ".join(str(warning.message) for warning in caught)
    assert all(words in told for words in ("diverged", "R-hat", "effective sample size"))


def lines(count):
    return ef.Model(
        "lines",
        {"x": ef.State(dims="k", bounds=(None, None))},
        {"slope": ef.Param(np.zeros(count), dims="k"), "idle": ef.Param(1.0, bounds=(0.5, 3))},
        rhs={"x": "slope"},
        outputs={"square": "sum(x)^2"},
        coords={"k": range(count)},
    )


@pytest.mark.parametrize(("count", "gradient"), [(1, "forward"), (12, "reverse")])
def test_regression_has_its_closed_form_and_so_has_the_forecast(count, gradient):
    seen = np.outer(DAYS, np.arange(count)) + np.random.default_rng(0).normal(0, 9, (14, count))
    data = xr.DataArray(seen, {"time": DAYS, "k": range(count)}, name="y")
    prior = stats.norm(np.arange(count) + 1, 0.3)
    found = posterior(lines(count), data, {"y": "x"}, {"slope": prior}, start=0, noise_sd=9)
    variance = 1 / (DAYS @ DAYS / 81 + 1 / 0.09)
    mean = variance * (DAYS @ seen / 81 + prior.mean() / 0.09)
    assert found.gradient == gradient
    np.testing.assert_allclose(found.slope.mean(["chain", "draw"]), mean, atol=0.1 * variance**0.5)
    np.testing.assert_allclose(found.slope.std(["chain", "draw"]), variance**0.5, rtol=0.08)
    ahead = forecast(lines(count), found, [50]).isel(time=0, k=0)
    assert ahead.sizes["quantile"] == 23
    for name, deviation in (("x", 50 * variance**0.5), ("y", (2500 * variance + 81) ** 0.5)):
        wanted = stats.norm.ppf(ahead["quantile"], 50 * mean[0], deviation)
        np.testing.assert_allclose(ahead[name], wanted, atol=0.25 * deviation)


@pytest.mark.parametrize(
    "prior", [stats.t(2, 0, 1), stats.triang(0.2, 1, 1), stats.beta(0.7, 2, 0.5, 2), (1, 2)]
)
def test_what_the_data_say_nothing_of_keeps_its_prior_cut_to_its_bounds(prior):
    data = xr.DataArray(np.zeros((14, 1)), {"time": DAYS, "k": [0]}, name="y")
    options = {"start": 0, "noise_sd": 1, "draws": 3000, "target_acceptance": 0.97}
    draws = posterior(lines(1), data, {"y": "x"}, {"idle": prior}, **options).idle.values.ravel()
    cdf = (stats.uniform(1, 1) if prior == (1, 2) else prior).cdf
    shares = (cdf(draws) - cdf(0.5)) / (cdf(3) - cdf(0.5))
    assert stats.kstest(shares, "uniform").statistic < 0.03


def test_two_modes_are_both_found_and_warn():
    data = {"time": DAYS, "y": DAYS**2 + np.cos(DAYS**2)}
    with pytest.warns(ef.EpiframeWarning) as caught:
        found = posterior(lines(1), data, {"y": "square"}, {"slope": (-3, 4)}, start=0, noise_sd=1)
    assert "several modes" in str(caught[0].message)
    assert set(found.slope.mean("draw").round().values.ravel()) == {-1, 1}


def test_a_running_total_goes_on_from_its_last_report(town, new_cases):
    times = np.arange(0.0, 36)
    totals = 700 + np.random.default_rng(0).poisson(new_cases(times[:31])).cumsum()
    known = {"data": {"time": times[1:31], "n": totals}, "observe": {"n": "cases"}, "start": 0}
    known |= {"estimate": {"beta": "norm(0.4, 1e-6)"}, "noise": "poisson", "cumulative": ["n"]}
    model = town.with_params(gamma=0.2)
    ahead = forecast(model, posterior(model, **known), times[30:]).n
    assert (ahead[0] == totals[-1]).all()
    added = stats.poisson.ppf(ahead["quantile"], new_cases(times)[30:].sum())
    np.testing.assert_allclose(ahead[-1] - totals[-1], added, atol=3)


def test_a_fit_forecasts_as_a_posterior_with_flat_priors_does():
    given = {"data": {"time": DAYS[:9], "n": IN_BED[:9]}, "observe": {"n": "I"}, "start": 0}
    given |= {"estimate": {"beta": (0.1, 5), "gamma": (0.05, 2)}, "noise": "negative_binomial"}
    found = fit(SCHOOL, **given)
    levels = {"quantiles": [0.1, 0.5, 0.9], "time": [11, 12]}
    wanted = forecast(SCHOOL, posterior(SCHOOL, **given), **levels)
    np.testing.assert_allclose(forecast(fitted(SCHOOL, found), found, **levels).n, wanted.n, 0.06)


def test_a_delay_model_keeps_its_history():
    model = ef.Model(
        "lagged", ["x"], {"k": 0.5}, rhs={"x": "k*old"}, delays={"old": ef.Delay("x", 1)},
        initial={"x": 1},
    )  # fmt: skip
    known = {"data": {"time": [1.5, 2], "n": [1.15, 1.3]}, "observe": {"n": "x"}, "start": 0}
    found = posterior(model, **known, estimate={"k": (0, 1)}, noise_sd=0.01, history={"x": 0})
    assert found.k.mean() == pytest.approx(0.3, abs=0.002)
    assert forecast(model, found, [3]).x.sel(quantile=0.5) == pytest.approx(1.645, abs=0.005)
    assert ef.simulate(fitted(model, found), [2, 3]).x[-1] == pytest.approx(1.645, abs=0.005)


def test_the_command_line_goes_from_a_table_to_a_forecast(
    town, new_cases, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    weeks = np.arange(0.0, 64, 7)
    dates = pd.date_range("2021-01-11", periods=6, freq="7D")
    table = pd.DataFrame({"Date": dates, "Area": "A", "Cases": new_cases(weeks)[:6].round()})
    pd.concat([table, table.assign(Area="B", Cases=1)]).to_csv("t.csv", index=False)
    ef.write_model(town, "town.toml")
    options = ["data=t.csv", 'table={"where": {"area": "A"}}', 'observe={"cases": "cases"}']
    options += ['estimate={"beta": "lognorm(0.5, scale=0.4)", "gamma": [0.05, 1]}', "noise=poisson"]
    assert main(["analyse", "posterior", "town.toml", *options, "start=2021-01-04"]) == 0
    assert "r_hat" in capsys.readouterr().out
    assert main(["analyse", "forecast", "town.toml", "result=town_posterior.nc", "ahead=3"]) == 0
    assert "2021-03-08" in capsys.readouterr().out
    assert main(["plot", "town_forecast.nc"]) == 0
    median = ef.load("town_forecast.nc").cases.sel(quantile=0.5)
    np.testing.assert_allclose(median, new_cases(weeks)[6:], rtol=0.03)


def test_a_forecast_tells_of_another_model_and_of_what_its_source_warned(drawn):
    with pytest.warns(ef.EpiframeWarning) as caught:
        forecast(SCHOOL.with_params(N=800), drawn, [15])
    assert "other values of N" in str(caught[0].message)
    with pytest.warns(ef.EpiframeWarning, match="rests on warned: Doubt"):
        forecast(SCHOOL, drawn.assign_attrs(warnings=json.dumps(["Doubt."])), [15])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": {"beta": "lognormal(1)"}}, "Did you mean 'lognorm'"),
        ({"estimate": {"beta": "lognorm()"}}, r"SciPy has lognorm\(s, loc"),
        ({"estimate": {"beta": "__import__('os').getpid()"}}, "distribution"),
        ({"estimate": {"beta": stats.poisson(3)}}, "continuous"),
        ({"estimate": {"beta": stats.uniform(-3, 1)}}, "no weight within the bounds"),
        ({"estimate": {"beta": stats.norm(1, -1)}}, "does not allow"),
        ({"estimate": {"beta": stats.norm([1, 2], 1)}}, "one distribution"),
        ({"dispersion": (3, 1)}, "low < high"),
        ({"cumulative": ["m"]}, "Unknown column in `cumulative`"),
        ({"cumulative": "n"}, "no running total"),
        ({"draws": 10**12}, "`draws`"),
        ({"chains": 0}, "`chains`"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ef.InputError, match=message):
        school(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`time`, or their number"),
        ({"time": ["2020-01-01"]}, "data's clock"),
        ({"time": [16, 15]}, "rising"),
        ({"time": [-1, 15]}, "before the start"),
        ({"ahead": 2, "quantiles": [50]}, "between 0 and 1"),
    ],
)
def test_a_bad_horizon_is_named(drawn, options, message):
    with pytest.raises(ef.InputError, match=message):
        forecast(SCHOOL, drawn, **options)


def test_a_scenario_may_differ_only_after_the_data(drawn):
    closed = ef.Model(**SCHOOL.arguments | {"events": [ef.Event({"beta": 0}, at=14)]})
    left = forecast(closed, drawn, [14, 20]).S.sel(quantile=0.5)
    assert left[1] == pytest.approx(left[0].item())
    with pytest.raises(ef.InputError, match="'beta' was estimated"):
        forecast(SCHOOL.with_params(beta=ef.Schedule({0: 1.7, 15: 0})), drawn, [20])
    with pytest.warns(ef.EpiframeWarning, match="only after the data"):
        forecast(SCHOOL.with_params(N=ef.Schedule({0: 763, 5: 900})), drawn, [20])


def test_months_are_counted_to_their_ends_and_forecast_by_the_calendar(tmp_path):
    model = ef.Model("m", ["x"], {"q": 1}, flows=[ef.Flow(None, "x", "q", name="new")])
    (tmp_path / "m.csv").write_text("month,n\n2021-01,3100\n2021-02,2800\n2021-03,3100")
    known = tmp_path / "m.csv", {"n": "new"}, {"q": (1, 500)}, "poisson"
    with pytest.warns(ef.EpiframeWarning) as caught:
        fit(model, *known, "2020-12-01")
    assert "dated='end'" in str(caught[0].message)
    found = fit(model, *known, "2021-01-01", table={"dated": "end"})
    assert found.estimate.item() == pytest.approx(100)
    assert forecast(model, found, ahead=3).time.dt.day.values.tolist() == [1, 1, 1]
