"""Runs with chance, against master equations and closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, linalg, optimize, stats

import epiframe as ef

SOLVERS = ["gillespie", "tau_leap"]


def sir(size=100, first=1, beta=2.0, gamma=1.0, **more):
    return ef.Model(
        "sir",
        list("SIR"),
        {"beta": beta, "gamma": gamma, "N": size},
        flows=[ef.Flow("S", "I", "beta*S*I/N", name="cases"), ef.Flow("I", "R", "gamma*I")],
        infected=["I"],
        initial={"S": size - first, "I": first},
        **more,
    )


def one_state(*flows, start=0, **more):
    flows = [ef.Flow(*flow) for flow in flows]
    return ef.Model("m", ["x"], flows=flows, initial={"x": start}, **more)


def agrees(samples, mean):
    samples = np.ravel(samples).astype(float)
    return abs(samples.mean() - mean) < 4 * samples.std() / len(samples) ** 0.5


def follows(samples, law):
    """Pearson's test, in about twenty classes."""
    edges = np.unique(law.ppf(np.linspace(0.02, 0.98, 20)))
    expected = np.diff([0, *law.cdf(edges), 1]) * samples.size
    seen = np.bincount(np.searchsorted(edges, np.ravel(samples)), minlength=len(expected))
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
def test_final_sizes_of_a_small_epidemic(solver):
    found = ef.analyse("outbreak", sir(), runs=100_000, solver=solver)
    size = found.final_size
    assert agrees(size == 0, 0.33557047) and agrees(size <= 10, 0.50814580)
    assert agrees(size, 37.343187) and agrees((size - 37.343187) ** 2, 38.601654**2)
    assert (99 - size == found.S).all() and (found.I == 0).all()
    alone = found.isel(run=(size == 0).values)
    assert (alone.peak == 1).all() and agrees(alone.duration, 1 / 2.98)


def test_time_to_extinction():
    model = one_state((None, "x", "1.5*x*(30 - x)/30"), ("x", None, "x"), start=10, infected=["x"])
    assert agrees(ef.analyse("outbreak", model, runs=20_000).duration, 30.446516)


def test_rates_that_vary_between_events():
    births = (None, "x", "0.3*(1 + 0.9*cos(2*pi*t/20))*x")
    model = one_state(births, ("x", None, "0.25*x"), start=1)
    found = ef.simulate(model, [0, 30], runs=50_000).x[:, -1]
    assert agrees(found == 0, 0.78929713)
    assert (ef.simulate(model, range(31), runs=200).x[:, -1] == found[:200]).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (ef.Schedule({0: 0, 3: 2, 4.5: 0}), 3),
        (ef.Schedule({0: 0, 10: 1}, linear=True), 5),
        ("where(t > 7 and t < 7.001, 2000, 0)", 2),
        ("3e3*(1 + sin(t))", 3e3 * (11 - np.cos(10))),
    ],
)
def test_arrivals_are_poisson(solver, rate, total):
    model = one_state((None, "x", "q"), params={"q": 1}).with_params(q=rate)
    found = ef.simulate(model, [0, 10], runs=200 if total > 99 else 5000, solver=solver)
    assert follows(found.x[:, -1], stats.poisson(total))


@pytest.mark.parametrize("mean", [3, 400, 1e6])
def test_leaps_keep_the_spread_of_a_steady_count(mean):
    model = one_state((None, "x", f"{mean}"), ("x", None, "x"), start=mean)
    found = ef.simulate(model, [0, 8], runs=4000, solver="tau_leap").x[:, -1]
    assert found.min() >= 0 and follows(found, stats.poisson(mean))


def test_leaps_give_the_final_size_of_a_large_population():
    size, first, r0 = 1e7, 1000, 2.5
    found = ef.analyse("outbreak", sir(size, first, 0.5, 0.2), runs=3000, solver="tau_leap")
    left = optimize.brentq(lambda s: s - (1 - first / size) * np.exp(-r0 * (1 - s)), 0, 0.5)
    deviation = np.sqrt(size * left * (1 - left) * (1 + r0**2 * left)) / (1 - r0 * left)
    assert found.S.mean() == pytest.approx(size * left, abs=1e-4 * size)
    assert found.S.std() == pytest.approx(deviation, 0.05)


def test_reactions_of_several_states_arrays_and_volumes():
    model = ef.Model(
        "pairs",
        {"A": ef.State(dims="k", volume="V"), "B": ef.State()},
        {"V": 4, "c": ef.Param(np.linspace(0.1, 2, 40), dims="k")},
        flows=[ef.Flow({"A": 2}, "B", "c*A*V*(A*V - 1)/2", name="pairing")],
        coords={"k": range(40)},
        initial={"A": 0.75},
    )
    end = ef.simulate(model, [0, 0.3], runs=2000).isel(time=-1)
    assert set(np.unique(end.A)) == {0.25, 0.75}
    assert (end.cumulative_pairing.sum("k") == end.B).all()
    assert agrees(end.B, np.sum(1 - np.exp(-0.9 * np.linspace(0.1, 2, 40))))


def latent(**delay):
    return ef.Model(
        "latent",
        list("SEIR"),
        {"beta": 3.0, "mu": 0.1},
        flows=[
            ef.Flow("S", "E", "beta*S*I/1000"),
            ef.Flow("E", "I", "0.75*ripe"),
            ef.Flow("E", "R", "0.25*ripe"),
            ef.Flow("E", None, "mu*E"),
            ef.Flow("I", None, "I"),
        ],
        delays={
            "ripe": ef.Delay(
                **{"source": "beta*S*I/1000", "mean": 4, "stages": 3, "decay": "mu"} | delay
            )
        },
        infected=["E", "I"],
        initial={"S": 1000, "E": 1},
    )


def test_an_erlang_delay_is_passed_stage_by_stage():
    found = ef.simulate(latent().with_params(beta=0), [0, 3], {"S": 0, "E": 50}, runs=3000).isel(
        time=-1
    )
    kernel = stats.gamma(3, scale=4 / 3)
    assert follows(found.E, stats.binom(50, kernel.sf(3) * np.exp(-0.3)))
    through = integrate.quad(lambda t: kernel.pdf(t) * np.exp(-0.1 * t), 0, 3)[0]
    assert follows(found.R, stats.binom(50, 0.25 * through))


def test_a_delay_may_hold_its_individuals_outside_the_states():
    flows = ("x", None, "5*x"), (None, None, "5*old", "back")
    model = one_state(*flows, start=20, delays={"old": ef.Delay("x", 0.4, 2)})
    found = ef.simulate(model, [0, 0.5], runs=3000).cumulative_back[:, -1]
    assert follows(found, stats.binom(20, stats.gamma(3, scale=0.2).cdf(0.5)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_events_keep_counts_whole_and_fire_when_they_should(solver):
    events = [
        ef.Event({"S": "0.75*S", "R": "R + 0.25*S"}, at=0, name="campaign"),
        ef.Event({"beta": 0}, when="I >= 7", name="lockdown"),
        ef.Event({"gamma": 0}, when="t > 2 + I/1e9", name="late"),
    ]
    found = ef.simulate(sir(100, 2, 9, events=events), [0, 2.5, 4], runs=2000, solver=solver)
    assert (found.S + found.I + found.R == 100).all() and not (found.S % 1).any()
    assert agrees(found.R[:, 0], 24.5) and found.I.max() <= 7
    locked = found.lockdown_time[:, 0] < 2
    assert locked.mean() > 0.9 and (found.I[:, 1] == found.I[:, 2])[locked].all()
    np.testing.assert_allclose(found.late_time[:, 0], 2, rtol=1e-7)


def test_an_outbreak_waits_for_cases_that_are_due_and_tells_of_one_without_end():
    model = sir(100, 0, 0, events=[ef.Event({"I": "I + 3"}, at=30)])
    found = ef.analyse("outbreak", model, runs=4000)
    assert (found.peak_time == 30).all() and agrees(found.duration, 30 + 1 + 1 / 2 + 1 / 3)
    with pytest.warns(ef.EpiframeWarning, match="persists"):
        assert ef.analyse("outbreak", sir(gamma=0), runs=2).duration.isnull().all()
    with pytest.raises(ef.InputError, match="can always bring more"):
        ef.analyse(
            "outbreak", one_state((None, "x", "1"), ("x", None, "x"), infected=["x"]), runs=2
        )


def test_a_path_depends_on_the_seed_and_its_place_alone(tmp_path):
    options = {"runs": 50, "seed": 3, "time": [0, 2, 5]}
    over = {"beta": [2, 2, 3]}
    whole = ef.simulate(sir(first=5), over=over, **options)
    assert whole.I.dims == ("beta", "run", "time") and (whole.I[0] != whole.I[1]).any()
    swept = ef.sweep("simulate", sir(first=5), over, chunk_size=17, progress=False, **options)
    xr.testing.assert_identical(swept.load(), whole)
    fewer = ef.simulate(sir(first=5), **options | {"runs": 7})
    np.testing.assert_array_equal(fewer.I, whole.I[0, :7])
    assert (whole.I[0] != ef.simulate(sir(first=5), **options | {"seed": 4}).I).any()


def test_a_reset_on_a_count_agrees_with_the_master_equation():
    model = one_state(
        (None, "x", "9 - x"), ("x", None, "x"), events=[ef.Event({"x": 0}, when="x > 4")]
    )
    rates = np.roll(np.diag(9.0 - np.arange(5)), 1, axis=1) + np.diag(np.arange(1.0, 5), -1)
    exact = linalg.expm(rates - np.diag(rates.sum(axis=1)))[0]
    found = ef.simulate(model, [0, 1], runs=40_000).x[:, -1]
    assert all(agrees(found == count, chance) for count, chance in enumerate(exact))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ef.Model("m", ["x"], rhs={"x": "-x"}), {}, "written with flows"),
        (ef.model("sir"), {}, "whole numbers.*S is 0.99.*shares"),
        (latent(stages=None), {}, "fixed lag"),
        (latent(stages=2.5), {}, "'ripe'.*shape 2.5"),
        (latent(source="I"), {}, "'ripe'.*not all that enters E"),
        (latent(decay=0), {}, "'ripe'.*its decay"),
        (one_state(("x", None, "x*old"), delays={"old": ef.Delay("x", 1, 2)}), {}, "not shares"),
        (one_state((None, {"x": 0.5}, "1", "half")), {}, "'half'.*whole numbers"),
        (sir(), {"solver": "tsit5"}, "which has chance"),
        (sir(), {"solver": "gillespie", "runs": None}, "Give runs="),
        (sir(), {"runs": 0}, "`runs`"),
        (sir(), {"runs": 10**12}, "memory"),
        (sir(), {"seed": -1}, "`seed`"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ef.InputError, match=message):
        ef.simulate(model, [0, 1], **{"runs": 2} | options)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (("x", None, "5", "leak"), "'leak' from x.*takes more than"),
        ((None, "x", "3 - t", "fade"), "'fade' from outside.*negative"),
        ((None, "x", "1/(x - 2)^2", "pole"), "'pole'.*not finite"),
    ],
)
def test_a_flow_that_cannot_be_is_named(flow, message, solver):
    with pytest.raises(ef.ComputeError, match=message):
        ef.simulate(one_state(flow, start=2), [0, 10], runs=5, solver=solver)


def test_extinction_of_one_type():
    found = ef.analyse("extinction", sir(1000, 3), over={"beta": [0.5, 1, 2, 4]})
    np.testing.assert_allclose(found.probability, [1, 1, 1 / 8, 1 / 64], rtol=1e-7)


def test_extinction_of_hosts_and_vectors():
    flows = [
        ("H", "I", "0.3*V*H/500"),
        ("I", "H", "0.1*I"),
        ("M", "V", "0.2*M*I/500"),
        ("V", "M", "0.5*V"),
    ]
    start = {"H": 498, "I": 2, "M": 999, "V": 1}
    model = ef.Model(
        "m", list(start), flows=[ef.Flow(*x) for x in flows], infected=["I", "V"], initial=start
    )
    host, vector = 0.1 * (0.3 + 0.5) / (0.3 * (0.4 + 0.1)), 0.5 * (0.4 + 0.1) / (0.4 * (0.3 + 0.5))
    found = ef.analyse("extinction", model)
    np.testing.assert_allclose(found.probability_from_one, [host, vector], rtol=1e-9)
    assert found.probability == pytest.approx(host**2 * vector)


def test_extinction_through_a_delay():
    share = 0.75 * (1 + 0.1 * 4 / 3) ** -3
    infectious = 1 / (3 * share)
    found = ef.analyse("extinction", latent())
    np.testing.assert_allclose(
        found.probability_from_one, [1 - share + share * infectious, infectious], rtol=2e-3
    )
    assert agrees(ef.analyse("outbreak", latent(), runs=5000).final_size < 60, found.probability)


def test_figures_show_bands_paths_and_final_sizes():
    paths = ef.simulate(sir(), range(9), runs=300)
    layers = {layer.label: layer for layer in ef.plot(paths).values()[1]}
    np.testing.assert_array_equal(layers["median"].dimension_values(1), paths.I.median("run"))
    assert {"90% of runs", "50% of runs", "single runs"} <= set(layers)
    sizes = ef.analyse("outbreak", sir(), runs=300)
    bars = ef.plot(sizes).values()[0]
    assert bars.dimension_values(1)[0] == (sizes.final_size < bars.edges[1]).mean()


def test_leaps_slow_down_near_a_capacity():
    model = ef.Model("m", ["A"], flows=[ef.Flow(None, "A", "10*(11000 - A)")], initial={"A": 1e4})
    last = ef.simulate(model, [0, 0.2], runs=2000, solver="tau_leap").A[:, -1].values
    p = 1 - np.exp(-2)
    assert last.mean() == pytest.approx(1e4 + 1000 * p, abs=1)
    assert last.var() == pytest.approx(1000 * p * (1 - p), rel=0.12)


@pytest.mark.parametrize(
    ("rate", "events"),
    [("k*A", [ef.Event({"k": 0}, when="A <= 5000")]), ("1000*k*(A > 5000)", [])],
)
def test_leaps_stop_at_a_threshold(rate, events):
    flows = [ef.Flow("A", None, rate)]
    model = ef.Model("m", ["A"], {"k": 0.1}, flows=flows, events=events, initial={"A": 1e4})
    assert (ef.simulate(model, [0, 200], runs=50, solver="tau_leap").A[:, -1] == 5000).all()


def test_an_outbreak_waits_for_imports_that_an_event_turns_on():
    flows = [ef.Flow("S", "I", "m*S"), ef.Flow("I", None, "I")]
    window = [ef.Event({"m": 0.01}, at=200), ef.Event({"m": 0}, at=210)]
    parts = {"flows": flows, "infected": ["I"], "initial": {"S": 100, "I": 1}}
    ends = ef.analyse(
        "outbreak", ef.Model("m", ["S", "I"], {"m": 0}, events=window, **parts), runs=2000
    )
    assert ends.final_size.mean().item() == pytest.approx(100 * (1 - np.exp(-0.1)), abs=0.3)
    with pytest.raises(ef.InputError, match="always bring"):
        ef.analyse(
            "outbreak", ef.Model("m", ["S", "I"], {"m": 0}, events=window[:1], **parts), runs=2
        )


def test_a_run_that_goes_on_is_independent_of_its_first_part():
    model = ef.Model("m", ["A"], flows=[ef.Flow(None, "A", "10")])
    first, second = (ef.simulate(model, [t, t + 10], runs=500).A[:, -1] for t in (0, 10))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2


def test_the_first_virions_are_no_target_cells_and_pairs_do_not_count():
    flows = [
        ef.Flow({"T": 1, "V": 1}, "I", "1e-3*T*V", name="entry"),
        ef.Flow("I", {"V": 5}, "I"),
        ef.Flow("V", None, "5*V"),
        ef.Flow("I", None, "1e-4*I*(I - 1)"),
    ]
    parts = {"infected": ["I", "V"], "new_infections": ["entry"], "initial": {"T": 1000, "V": 1000}}
    found = ef.analyse("extinction", ef.Model("m", ["T", "I", "V"], flows=flows, **parts))
    assert found.probability.item() == pytest.approx(1)
    assert found.reproduction_number.item() == pytest.approx(5 / 6, rel=1e-3)


def test_a_seed_without_runs_is_refused():
    with pytest.raises(ef.InputError, match="Give runs="):
        ef.simulate(ef.model("sir"), [0, 1], seed=1)
