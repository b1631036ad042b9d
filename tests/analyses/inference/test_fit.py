"""Fits, against reference values, SciPy, closed forms and synthetic data with known parameters."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe._cli import main
from epiframe_inference import fit, fitted

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
DAYS = np.arange(1.0, 15)
DATES = pd.date_range("1978-01-22", periods=14)
RATES = {"beta": (0.1, 5), "gamma": (0.05, 2)}
CHI2 = stats.chi2.ppf(0.95, 1)


def table(time=DAYS, **columns):
    return xr.Dataset({name: ("time", values) for name, values in columns.items()}, {"time": time})


def school_model():
    return ef.model("sir", N=763).with_initial(S=762, I=1)


def school(**options):
    defaults = {"data": table(n=IN_BED), "observe": {"n": "I"}, "estimate": RATES, "start": 0}
    return fit(options.pop("model", None) or school_model(), **defaults | options)


def sir(beta, gamma, infectious=1.0, times=DAYS):
    """S and I from SciPy, which shares nothing with the solver under test."""

    def rates(t, y):
        return [-beta * y[0] * y[1] / 763, (beta * y[0] / 763 - gamma) * y[1]]

    span = (0, times[-1])
    return solve_ivp(rates, span, [762, infectious], "DOP853", times, rtol=1e-10, atol=1e-10).y


def covers(result, **truth):
    rows = result.sel(parameter=list(truth))
    return ((rows.lower < list(truth.values())) & (rows.upper > list(truth.values()))).all()


def test_boarding_school_by_least_squares():
    result = school()
    np.testing.assert_allclose(result.estimate, [1.669226, 0.443450], rtol=0, atol=5e-7)
    assert result.sum_of_squares == pytest.approx(4121.94, abs=0.005)
    assert result.noise_sd.item() == pytest.approx(np.sqrt(4121.94 / 14), rel=1e-6)
    assert result.aic == pytest.approx(6 + 14 * (np.log(2 * np.pi * 4121.94 / 14) + 1), rel=1e-6)
    assert result.converged and result.identifiable.all() and not result.at_bound.any()
    np.testing.assert_allclose(result.fitted[0], sir(*result.estimate.values)[1], rtol=1e-6)


def test_boarding_school_by_poisson_likelihood():
    result = school(noise="poisson")
    np.testing.assert_allclose(result.estimate, [1.689435, 0.476116], rtol=0, atol=5e-7)
    np.testing.assert_allclose([result.lower[0], result.upper[0]], [1.65975, 1.71965], atol=1e-5)
    expected = stats.poisson.logpmf(IN_BED, sir(1.689435, 0.476116)[1]).sum()
    assert result.aic == pytest.approx(4 - 2 * expected, rel=1e-7)


def test_negative_binomial_against_scipy():
    def cost(beta, gamma, log_k):
        k, mean = np.exp(log_k), sir(beta, gamma)[1]
        return -stats.nbinom.logpmf(IN_BED, k, k / (k + mean)).sum()

    result = school(noise="negative_binomial")
    best = optimize.minimize(lambda x: cost(*x), [1.7, 0.5, 3], method="Nelder-Mead", tol=1e-6)
    np.testing.assert_allclose(result.estimate, best.x[:2], rtol=1e-5)
    assert result.dispersion.item() == pytest.approx(np.exp(best.x[2]), rel=1e-4)
    assert result.aic == pytest.approx(6 + 2 * best.fun, rel=1e-8)
    for end in (result.lower[1].item(), result.upper[1].item()):
        refit = optimize.minimize(lambda x, end=end: cost(x[0], end, x[1]), best.x[::2])
        assert 2 * (refit.fun - best.fun) == pytest.approx(CHI2, abs=2e-3)


def test_counts_without_extra_scatter_make_the_negative_binomial_poisson():
    data = table(n=sir(1.7, 0.45)[1].round())
    plain, wide = (school(data=data, noise=noise) for noise in ("poisson", "negative_binomial"))
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(wide[name], plain[name], rtol=1e-5)


LINE = ef.Model(
    "line",
    {"x": ef.State(bounds=(None, None))},
    {"slope": 0.0, "sigma": 1.0},
    rhs=lambda t, y, p: {"x": p.slope},
    outputs={"square": lambda t, y, p: y.x**2},
)
LINE_DATA = table(n=3 - 0.7 * DAYS + np.random.default_rng(0).normal(0, 0.5, 14))
LINE_BOUNDS = {"slope": (-5, 5), "initial_x": (-20, 20)}


def test_a_straight_line_has_the_intervals_and_bands_of_regression():
    result = fit(LINE, LINE_DATA, {"n": "x"}, LINE_BOUNDS, start=0, noise_sd=0.5, level=0.9)
    design, z = np.column_stack([DAYS, np.ones(14)]), stats.norm.ppf(0.95)
    best = np.linalg.lstsq(design, LINE_DATA.n.values)[0]
    covariance = 0.25 * np.linalg.inv(design.T @ design)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(result.estimate, best, rtol=1e-5)
    np.testing.assert_allclose(result.lower, best - z * errors, rtol=1e-5)
    np.testing.assert_allclose(result.upper, best + z * errors, rtol=1e-5)
    variance = np.einsum("ij,jk,ik->i", design, covariance, design)
    np.testing.assert_allclose((result.fitted - result.fitted_lower)[0], z * variance**0.5, 0.01)
    reach = (result.predicted_upper - result.fitted)[0]
    np.testing.assert_allclose(reach, z * (variance + 0.25) ** 0.5, 0.01)


def test_two_equally_good_fits_are_flagged():
    data = table(n=LINE_DATA.n.values**2)
    with pytest.warns(ef.EpiframeWarning, match="separate fit"):
        result = fit(LINE, data, {"n": "square"}, LINE_BOUNDS, start=0, starts=16)
    assert result.flag.values.tolist() == ["multimodal"] * 2
    np.testing.assert_allclose(result.lower, -result.upper, rtol=1e-4)


def test_a_parameter_without_effect_is_flagged():
    with pytest.warns(ef.EpiframeWarning, match="cannot identify sigma"):
        result = fit(LINE, LINE_DATA, {"n": "x"}, {"slope": (-5, 5), "sigma": (1, 2)}, start=0)
    assert result.identifiable.values.tolist() == [True, False]
    assert (result.lower[1], result.upper[1]) == (1, 2)


def test_beta_and_n_together_are_flagged_and_gamma_is_not():
    with pytest.warns(ef.EpiframeWarning, match="cannot identify beta, N:"):
        result = school(estimate=RATES | {"N": (100, 5000)})
    assert result.identifiable.values.tolist() == [False, True, False]
    assert "cannot identify" in result.attrs["warnings"]
    beta, gamma, size = result.estimate.values
    np.testing.assert_allclose([beta / size * 763, gamma], [1.669226, 0.443450], rtol=1e-5)
    assert result.lower[1] == pytest.approx(school().lower[1].item(), rel=1e-5)


def test_a_start_that_follows_n_identifies_it():
    model = ef.model("sir", beta=1.3, gamma=0.4, N=900)
    data = ef.simulate(model, np.arange(15.0)).isel(time=slice(1, None))
    options = {"data": data, "observe": {"I": "I"}, "estimate": RATES | {"N": (100, 5000)}}
    result = school(model=ef.model("sir"), **options)
    np.testing.assert_allclose(result.estimate, [1.3, 0.4, 900], rtol=1e-6)
    again = fitted(ef.model("sir"), result)
    assert again.with_params(N=100).initial["I"] == pytest.approx(1)


def test_an_estimate_on_a_bound_is_flagged():
    with pytest.warns(ef.EpiframeWarning, match="beta ends on a bound"):
        result = school(estimate=RATES | {"beta": (0, 1.5)})
    assert result.at_bound.values.tolist() == [True, False]
    assert result.estimate[0] == result.upper[0] == 1.5
    best = optimize.minimize_scalar(lambda g: np.sum((sir(1.5, g)[1] - IN_BED) ** 2), (0.3, 0.5))
    assert result.estimate[1] == pytest.approx(best.x, rel=1e-5)


def test_early_growth_alone_leaves_both_rates_open():
    early = np.where(DAYS <= 3, sir(1.7, 0.45)[1].round(), np.nan)
    with pytest.warns(ef.EpiframeWarning, match="cannot identify|on a bound"):
        result = school(data=table(n=early), noise="poisson")
    assert not result.identifiable.any()


def test_rates_and_start_from_incidence_and_prevalence_with_gaps():
    generator, times = np.random.default_rng(1), np.array([1, 2, 3, 5, 6, 7, 8, 10, 12, 15.0])
    susceptible, infectious = sir(1.2, 0.4, 4.0, times)
    new = -np.diff(susceptible, prepend=762)
    cases, ill = generator.poisson(new).astype(float), infectious + generator.normal(0, 5, 10)
    cases[4] = ill[[0, 7]] = np.nan
    result = school(
        data=table(times, New_Cases=cases, ill=ill).isel(time=generator.permutation(10)),
        observe={"new cases": "infection", "ILL": "I"},
        estimate=RATES | {"initial_I": (0, 50)},
        noise={"new cases": "poisson"},
    )
    assert covers(result, beta=1.2, gamma=0.4, initial_I=4)
    assert (result.upper - result.lower < [0.2, 0.1, 4]).all()
    susceptible, infectious = sir(*result.estimate.values, times)
    new, sd = -np.diff(susceptible, prepend=762), result.noise_sd[1].item()
    np.testing.assert_allclose(result.fitted, [new, infectious], rtol=1e-6)
    expected = np.nansum([stats.poisson.logpmf(cases, new), stats.norm.logpdf(ill, infectious, sd)])
    assert result.log_likelihood == pytest.approx(expected, rel=1e-7)


def waning_incidence(lag, beta, days):
    """Infections between `days` when immunity lasts `lag` days, by the method of steps in SciPy."""
    pieces, state = [], [9990.0, 10.0, 0.0]

    def rates(t, y):
        past = pieces[-1](t - lag) if pieces else (9990.0, 10.0)
        infection = beta * y[0] * y[1] / 1e4
        return [-infection + 0.2 * past[1], infection - 0.2 * y[1], infection]

    for begin in np.arange(0, days[-1] + lag, lag):
        path = solve_ivp(rates, (begin, begin + lag), state, "DOP853", None, True, rtol=1e-9)
        pieces, state = [*pieces, path.sol], path.y[:, -1]
    return np.diff([pieces[int(t // lag)](t)[2] for t in days], prepend=0)


def test_a_lag_is_recovered_from_incidence():
    model = ef.Model(
        "immunity",
        ["S", "I"],
        {"beta": 0.3, "lag": 10.0},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I / 1e4, name="infection"),
            ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
            ef.Flow(None, "S", lambda t, y, p: 0.2 * y.recovered),
        ],
        delays={"recovered": ef.Delay("I", "lag")},
        initial={"S": 9990, "I": 10},
    )
    days = np.arange(2.0, 121, 2)
    data = table(days, n=np.random.default_rng(0).poisson(waning_incidence(27.3, 0.55, days)))
    bounds = {"beta": (0.2, 1.5), "lag": (5, 60)}
    result = fit(model, data, {"n": "infection"}, bounds, "poisson", start=0)
    assert covers(result, beta=0.55, lag=27.3)
    assert (result.upper - result.lower < [0.01, 0.5]).all()
    beta, lag = result.estimate.values
    np.testing.assert_allclose(result.fitted[0], waning_incidence(lag, beta, days), rtol=1e-4)


def test_the_command_line_fits_a_file(tmp_path, capsys):
    rows = [f"{date:%d %b %Y},{count:.0f}" for date, count in zip(DATES, IN_BED, strict=True)]
    (path := tmp_path / "a.csv").write_text("\n".join(["Date,In Bed", *rows]))
    options = ['observe={"in bed": "I"}', f"estimate={RATES}", "start=1978-01-21"]
    model = ["sir", "--set", "N=763", "--initial", "S=762", "--initial", "I=1"]
    main(["analyse", "fit", *model, "-o", str(tmp_path / "fit.nc"), f"data={path}", *options])
    assert "1.66922" in capsys.readouterr().out
    estimates = ef.load(tmp_path / "fit.nc").estimate
    np.testing.assert_allclose(estimates, [1.669226, 0.443450], rtol=0, atol=5e-7)


@pytest.mark.parametrize(("size", "unit"), [(1e-6, 1.0), (1e7, 86400.0)])
def test_units_do_not_matter(size, unit):
    model = ef.model("sir", N=763 * size).with_initial(S=762 * size, I=size)
    bounds = {name: (low / unit, high / unit) for name, (low, high) in RATES.items()}
    result, plain = (
        school(model=model, data=table(DAYS * unit, n=IN_BED * size), estimate=bounds),
        school(),
    )
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(result[name] * unit, plain[name], rtol=1e-5)


def test_searches_from_far_away_agree():
    wide = {"beta": (0, 100), "gamma": (0, 100)}
    np.testing.assert_allclose(school(estimate=wide).estimate, [1.669226, 0.443450], atol=1e-6)
    result = school(starts={"beta": [0.8, 4], "gamma": 0.7})
    np.testing.assert_allclose(result.search_start, [[0.8, 0.7], [4, 0.7]])
    np.testing.assert_allclose(result.search_estimate, [[1.669226, 0.443450]] * 2, rtol=1e-3)


def test_a_file_with_dates(tmp_path):
    rows = [f"{date:%d.%m.%Y};{count:.0f};x" for date, count in zip(DATES, IN_BED, strict=True)]
    (path := tmp_path / "a.csv").write_text("\n".join(["Influenza", "Date;In Bed;Ward", *rows]))
    options = {"data": path, "observe": {"in_bed": "I"}, "start": "1978-01-21"}
    result = school(model=ef.model("sir", N=763), initial={"S": 762, "I": 1}, **options)
    np.testing.assert_allclose(result.estimate, [1.669226, 0.443450], atol=1e-6)
    np.testing.assert_array_equal(result.time, DATES)
    weekly = ef.model("sir", N=763, time_unit="week").with_initial(S=762, I=1)
    by_week = school(model=weekly, estimate={"beta": (1, 30), "gamma": (1, 30)}, **options)
    np.testing.assert_allclose(by_week.estimate, 7 * result.estimate, rtol=1e-6)

    ef.save(result, tmp_path / "fit.nc")
    loaded = ef.load(tmp_path / "fit.nc")
    model = fitted(ef.model("sir", N=763), loaded)
    assert model.initial == {"S": 762, "I": 1, "R": 0}
    assert model.params["beta"] == result.estimate[0]
    with pytest.warns(ef.EpiframeWarning, match="other values of N"):
        fitted(ef.model("sir"), loaded)

    layers = {part.label: part for part in ef.plot(loaded).values()[0]}
    np.testing.assert_array_equal(layers["data"].dimension_values(1), IN_BED)
    np.testing.assert_array_equal(layers["fitted I"].dimension_values(1), result.fitted[0])
    band = layers["95% confidence band"]
    np.testing.assert_array_equal(band.dimension_values(2), result.fitted_upper[0])


def test_a_schedule_by_date_is_fitted_and_kept():
    model = school_model().with_params(beta=ef.Schedule({"1978-01-22": 1.7, "1978-01-26": 0.9}))
    data = ef.simulate(model.with_params(gamma=0.45), DATES)
    result = fit(model, data, {"I": "I"}, {"gamma": (0.05, 2)})
    assert result.estimate.item() == pytest.approx(0.45, rel=1e-6)
    xr.testing.assert_allclose(ef.simulate(fitted(model, result), DATES), data)


def test_a_doubt_in_a_file_names_the_option_of_fit(tmp_path):
    (path := tmp_path / "a.csv").write_text("date,n\n01/02/1978,3\n02/02/1978,-8")
    with pytest.raises(ef.InputError, match=r"ambiguous.*table=\{'dayfirst'"):
        school(data=path, start=None)
    with pytest.raises(ef.InputError, match="-8 in the row for 1978-02-02"):
        school(data=path, start=None, table={"dayfirst": True}, noise="poisson")


def test_a_data_frame_or_a_mapping_will_do():
    expected = school().estimate
    frame = pd.DataFrame({"n": IN_BED}, DATES)
    xr.testing.assert_allclose(school(data=frame, start=DATES[0] - DATES.freq).estimate, expected)
    xr.testing.assert_allclose(school(data={"time": DAYS, "n": IN_BED}).estimate, expected)


def test_a_batch_of_fits():
    result = school(estimate={"beta": (0.1, 5)}, over={"gamma": [0.3, 0.443450]})
    for gamma, beta in zip(result.gamma.values, result.estimate[:, 0].values, strict=True):
        best = optimize.minimize_scalar(
            lambda b, gamma=gamma: np.sum((sir(b, gamma)[1] - IN_BED) ** 2), (1.5, 1.7)
        )
        assert beta == pytest.approx(best.x, rel=2e-6)
    assert result.aic[0] > result.aic[1]
    assert fitted(school_model(), result.isel(gamma=0)).params["gamma"] == 0.3
    with pytest.raises(ef.InputError, match=r"isel\(gamma=0\)"):
        fitted(school_model(), result)


def test_yale_from_its_final_size():
    model = ef.model("sir", gamma=1 / 3).with_initial(S=0.911, I=0.089)
    with pytest.warns(ef.EpiframeWarning, match="too few values.*noise_sd"):
        result = fit(model, table([365], n=[0.513]), {"n": "S"}, {"beta": (0.05, 2)}, start=0)
    assert result.estimate.item() == pytest.approx(0.3930643751, rel=1e-7)
    assert result.lower.isnull().all()


def test_array_parameters_are_estimated_by_element():
    model = ef.Model(
        "decay",
        {"x": ef.State(dims="site")},
        {"k": ef.Param(1.0, dims="site")},
        flows=[ef.Flow("x", None, lambda t, y, p: p.k * y.x, name="loss")],
        coords={"site": ["A", "B"]},
        initial={"x": 10},
    )
    data = table(a=10 * np.exp(-0.2 * DAYS), b=30 * (1 - np.exp(-0.5 * DAYS)))
    observe = {"a": "x_A", "b": "cumulative_loss_B"}
    result = fit(model, data, observe, {"k": (0, 3), "initial_x_B": (1, 99)}, start=0)
    assert result.parameter.values.tolist() == ["k_A", "k_B", "initial_x_B"]
    np.testing.assert_allclose(result.estimate, [0.2, 0.5, 30], rtol=1e-6)
    np.testing.assert_allclose(fitted(model, result).initial["x"], [10, 30], rtol=1e-6)
    with pytest.raises(ef.InputError, match="element, such as 'x_A'"):
        fit(model, data, {"a": "x"}, {"k": (0, 3)})


def test_an_oscillation_with_many_local_optima():
    truth, times = ef.model("lotka_volterra"), np.arange(31.0)
    path = ef.simulate(truth, times)
    prey, predators = np.random.default_rng(0).poisson([path.prey, path.predators])
    result = fit(
        truth.with_params(beta=0.3, alpha=0.3),
        table(times, prey=prey, predators=predators),
        {"prey": "prey", "predators": "predators"},
        {"beta": (0.1, 3), "alpha": (0.1, 3), "c1": (0.001, 0.1), "c2": (0.001, 0.1)},
        "poisson",
        level=0.999,
    )
    assert covers(result, beta=1.3, alpha=1, c1=0.01, c2=0.01)
    assert result.sizes["search"] > 8


def test_the_time_of_a_switch_is_estimated():
    model = ef.Model("ramp", ["x"], {"onset": 3.3}, rhs=lambda t, y, p: {"x": 1.0 * (t > p.onset)})
    data = table(n=np.maximum(DAYS - 5.5, 0))
    result = fit(model, data, {"n": "x"}, {"onset": (1, 9)}, start=0, level=None)
    assert result.estimate.item() == pytest.approx(5.5)


def test_a_switch_that_cannot_be_read_and_moves_with_an_estimate_is_flagged():
    def hidden(t, y, p):
        return {"x": jax.lax.fori_loop(0, 1, lambda *_: 1.0 * (t > p.onset), 0.0)}

    model = ef.Model("ramp", ["x"], {"onset": 3.3}, rhs=hidden)
    data = table(n=np.maximum(DAYS - 5.5, 0))
    with pytest.warns(ef.EpiframeWarning) as caught:
        result = fit(model, data, {"n": "x"}, {"onset": (1, 9)}, start=0, level=None)
    assert "onset miss a jump" in str(caught[0].message)
    assert result.flag.item() == "not_smooth"


def test_runs_that_blow_up_are_stepped_round():
    model = ef.Model("square", ["x"], {"a": 1.0}, rhs=lambda t, y, p: {"x": p.a * y.x**2})
    options = {"data": table(n=1 / (1 - 0.06 * DAYS)), "observe": {"n": "x"}, "start": 0}
    result = fit(model.with_initial(x=1), estimate={"a": (0.01, 2)}, **options)
    assert result.estimate.item() == pytest.approx(0.06, rel=1e-6)
    with pytest.raises(ef.ComputeError, match=r"any start.*blows up"):
        fit(model.with_initial(x=1), estimate={"a": (0.5, 2)}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": table(n=IN_BED / 763), "noise": "poisson"}, "whole counts"),
        ({"model": ef.model("sir")}, "worse than a constant"),
        ({"data": table(n=IN_BED).assign_coords(time=("time", DAYS, {"units": "week"}))}, "week"),
        (
            {"rtol": 0.1, "data": table([*DAYS[:-1], 900], n=IN_BED), "noise_sd": 0.1},
            "Lower `rtol`",
        ),
        ({"observe": {"n": "infection"}, "start": None}, "time 1, which is the start"),
        ({"observe": {"n": "infection"}, "start": -5}, "count since `start`"),
        ({"observe": {"n": "R"}, "start": 1, "noise": "poisson"}, "fitted model has none"),
    ],
)
def test_doubts_are_warned_of_and_recorded(options, message):
    with pytest.warns(ef.EpiframeWarning):
        result = school(**options, level=None)
    assert any(message in warning for warning in json.loads(result.attrs["warnings"]))


def with_cell(value):
    return table(n=[*IN_BED[:4], value, *IN_BED[5:]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": with_cell(-2), "noise": "poisson"}, "'n' holds -2 in the row for time 5"),
        ({"data": with_cell(-2), "noise": "negative_binomial"}, "not negative"),
        ({"data": with_cell("many")}, "'n' holds 'many' in the row for time 5"),
        ({"data": with_cell(np.inf)}, "'inf' in the row for time 5"),
        ({"data": table(n=IN_BED * np.nan)}, "'n' has no values"),
        ({"data": table([1, 1], n=[3, 4])}, "two rows for time 1"),
        ({"data": IN_BED}, "`data` must be"),
        ({"data": "absent.csv"}, "absent.csv"),
        ({"observe": {"nn": "I"}}, "Unknown column 'nn'. Did you mean 'n'"),
        ({"observe": {"n": "infections"}}, "Did you mean 'infection'"),
        ({"observe": "I"}, "`observe` must map"),
        ({"start": 3}, "row for time 1, before `start`"),
        ({"start": "1978-01-21"}, "`start` must be a number"),
        ({"data": table(DATES, n=IN_BED)}, "`start` must be a date"),
        ({"data": table(DATES, n=IN_BED), "start": "21/01/1978"}, "`start` must be a date"),
        ({"estimate": {"betta": (0, 1)}}, "Did you mean 'beta'"),
        ({"estimate": {"I": (0, 1)}}, "use 'initial_I'"),
        ({"estimate": {"beta": (2, 1)}}, "low < high"),
        ({"estimate": {"beta": (0, None)}}, "finite bounds"),
        ({"estimate": {"beta": 0.5}}, "finite bounds"),
        ({"estimate": {"beta": (-1, 1)}}, "outside the bounds"),
        ({"estimate": ["beta"]}, "`estimate` must map"),
        ({"model": school_model().with_params(beta=lambda t: 1.0)}, "varies in time"),
        ({"noise": "poison"}, "Did you mean 'poisson'"),
        ({"noise": {"m": "poisson"}}, "Unknown column in `noise`"),
        ({"noise_sd": 0}, "positive"),
        ({"dispersion": 3}, "no parameter of noise='normal'"),
        ({"level": 95}, "between 0 and 1"),
        ({"starts": 0}, "`starts` must be"),
        ({"starts": {"beta": [9]}}, "beta = 9, outside"),
        ({"solver": "scipy"}, "cannot differentiate"),
        ({"table": {"dayfirst": True}}, "not a path"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ef.InputError, match=message):
        school(**options)


def test_an_absent_row_of_counts_warns_and_a_time_zone_keeps_its_clock():
    model, days = ef.model("sir", N=1e4), pd.date_range("2020-03-01", periods=9, freq="7D")
    weekly = ef.simulate(model, days).cumulative_infection.diff("time").to_dataframe("cases")
    options = {"observe": {"cases": "infection"}, "estimate": {"beta": (0.1, 1)}, "level": None}
    options |= {"start": "2020-03-01", "noise_sd": 1}
    found = ef.analyse("fit", model, data=weekly.tz_localize("Asia/Tokyo"), **options)
    assert found.estimate.item() == pytest.approx(0.5, rel=1e-6)
    with pytest.warns(ef.EpiframeWarning) as caught:
        ef.analyse("fit", model, data=weekly.drop(days[3]), **options)
    assert "2020-03-29, which is taken as the count over 2 times" in str(caught[0].message)
