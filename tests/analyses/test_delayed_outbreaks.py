"""An outbreak begins at its start, whatever its delays: against the final-size equation."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epiframe as ef
from epiframe_inference import fit
from epiframe_outbreak import outbreak
from epiframe_stability import basins


def infection(t, y, p):
    return p.beta * y.S * y.I


def final_size(number, susceptible, first):
    def balance(size):
        return size + susceptible * np.expm1(-number * (size + first))

    return brentq(balance, 0, susceptible, xtol=1e-20)


def latent(stages=None):
    return ef.Model(
        "latent",
        ["S", "I"],
        {"beta": 0.7, "tau": 5},
        delays={"onset": ef.Delay(infection, "tau", stages)},
        flows=[
            ef.Flow("S", None, infection),
            ef.Flow(None, "I", lambda t, y, p: y.onset, name="cases"),
            ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
        ],
        infected=["I"],
        initial={"S": 0.98, "I": 0.02},
    )


@pytest.mark.parametrize("stages", [None, 3])
def test_latency_does_not_change_the_final_size(stages):
    found = outbreak(latent(stages), over={"beta": [0.18, 0.7]})
    assert found.final_size.values == approx([final_size(r, 0.98, 0.02) for r in (0.9, 3.5)])


def test_a_history_brings_what_is_in_transit():
    """A constant past has beta·S·I·tau on the way."""
    in_transit = 0.7 * 0.98 * 0.02 * 5
    found = outbreak(latent(), history={})
    assert found.final_size == approx(final_size(3.5, 0.98, 0.02 + in_transit) + in_transit)


def test_an_outbreak_goes_on_from_a_run():
    run = ef.simulate(latent(), [0, 10], latent().initial, history={"I": 0})
    whole, rest = outbreak(latent()), outbreak(latent(), history=run)
    for name in ("peak", "peak_time", "S"):
        assert rest[name].item() == approx(whole[name].item())


@pytest.mark.parametrize("stages", [None, 2])
def test_first_cases_leave_after_a_fixed_infectious_period(stages):
    model = ef.Model(
        "fixed",
        ["S", "I", "R"],
        {"beta": 0.5, "tau": 4},
        delays={"past": ef.Delay(infection, "tau", stages)},
        flows=[ef.Flow("S", "I", infection), ef.Flow("I", "R", lambda t, y, p: y.past)],
        infected=["I"],
        initial={"S": 0.99, "I": 0.01},
    )
    for first in (0.01, 1e-7):
        found = outbreak(model.with_initial(S=0.99, I=first), over={"tau": [1.3, 4]})
        sizes = np.array([final_size(r, 0.99, first) for r in (0.65, 2)])
        np.testing.assert_allclose([found.final_size, found.R], [sizes, sizes + first], rtol=1e-6)
    if stages is None:  # Until the first cases leave, they grow at the rate beta·S.
        assert (found.peak[0], found.peak_time[0]) == (
            approx(1e-7 * np.exp(0.99 * 0.65)),
            approx(1.3),
        )


@pytest.mark.parametrize("saturation", [0, 5])
def test_an_outflow_may_be_put_together_from_lagged_states(saturation):
    model = ef.Model(
        "lagged",
        ["S", "I"],
        delays={"S_past": ef.Delay("S", 5), "I_past": ef.Delay("I", 5)},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: 0.4 * y.S * y.I / (1 + saturation * y.I)),
            ef.Flow(
                "I", None, lambda t, y, p: 0.4 * y.S_past * y.I_past / (1 + saturation * y.I_past)
            ),
        ],
        infected=["I"],
        initial={"S": 0.99, "I": 0.01},
    )
    if not saturation:
        assert outbreak(model).final_size == approx(final_size(2, 0.99, 0.01))
        return
    with pytest.warns(ef.EpiframeWarning) as caught:
        outbreak(model)
    assert "Delay the whole inflow" in str(caught[0].message)


def test_a_lockdown_that_holds_prevalence_is_no_endemic_state():
    flows = [
        ef.Flow("S", "I", lambda t, y, p: jnp.where(y.I > 0.02, 0.1, 0.5) * y.S * y.I),
        ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
    ]
    model = ef.Model(
        "held", ["S", "I"], flows=flows, infected=["I"], initial={"S": 0.999, "I": 0.001}
    )
    found = outbreak(model)
    left = brentq(lambda s: s - 0.4 * np.log(s) - (0.42 - 0.4 * np.log(0.4)), 1e-9, 0.4)
    assert (found.final_size, found.peak) == (approx(0.999 - left), approx(0.02))
    before = ef.simulate(model, [0, 0.99999 * found.peak_time.item()]).I[-1]
    assert 0.0199 < before < 0.02 * (1 - 1e-6)


@pytest.mark.parametrize("first", ["E", "I"])
def test_first_cases_pass_through_two_fixed_periods(first):
    model = ef.Model(
        "two",
        ["S", "E", "I"],
        {"beta": 0.5},
        delays={"onset": ef.Delay(infection, 3), "end": ef.Delay(infection, 7)},
        flows=[
            ef.Flow("S", "E", infection),
            ef.Flow("E", "I", lambda t, y, p: y.onset),
            ef.Flow("I", None, lambda t, y, p: y.end),
        ],
        infected=["E", "I"],
        initial={"S": 0.99, first: 0.01},
    )
    assert outbreak(model).final_size == approx(final_size(2, 0.99, 0.01))


def test_doses_that_run_out_of_arms_do_not_keep_an_epidemic_going():
    flows = [
        ef.Flow("S", "I", infection),
        ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
        ef.Flow("S", None, lambda t, y, p: jnp.where(y.S > 0, 0.008, 0)),
    ]
    model = ef.Model(
        "doses",
        ["S", "I"],
        {"beta": 0.35},
        flows=flows,
        infected=["I"],
        initial={"S": 1, "I": 1e-4},
    )

    def rates(t, y):
        new = 0.35 * y[0] * y[1]
        return [-new - 0.008, new - 0.2 * y[1], new]

    def empty(t, y):
        return y[0]

    empty.terminal = True
    wanted = solve_ivp(rates, (0, 300), [1, 1e-4, 0], events=empty, rtol=1e-11, atol=1e-16).y[2, -1]
    assert outbreak(model).final_size == approx(wanted)


def test_the_past_chooses_the_basin():
    model = ef.Model(
        "bistable",
        {"x": ef.State(bounds=(None, None))},
        delays={"past": ef.Delay("x", 2)},
        rhs=lambda t, y, p: {"x": jnp.tanh(2 * y.past) - y.x},
    )
    starts = {"initial_x": [-0.1, 0.1]}
    assert basins(model, over=starts).attractor.values.tolist() == [0, 2]
    assert basins(model, over=starts, history={"x": 1}).attractor.values.tolist() == [2, 2]


def test_a_fit_takes_a_history_and_warns_without_one():
    days = np.arange(61.0)
    truth = ef.simulate(latent().with_params(tau=9), days, latent().initial, history={"I": 0})
    data = {"time": days[1:], "n": np.diff(truth.cumulative_cases)}
    options = {"observe": {"n": "cases"}, "start": 0, "level": None, "starts": 2}
    options["estimate"] = {"beta": (0.1, 2), "tau": (0.5, 15)}
    model = latent().with_params(tau=1)
    assert fit(model, data, history={"I": 0}, **options).estimate.values == approx(
        [0.7, 9], rel=1e-5
    )
    with pytest.warns(ef.EpiframeWarning) as caught:
        fit(model, data, **options)
    assert "history={'I': 0}" in str(caught[0].message)
