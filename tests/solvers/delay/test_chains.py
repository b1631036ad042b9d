"""Linear chains against closed forms, quadrature and the fixed lag that they approach."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.stats import gamma

import epiframe as ef
from epiframe.numerics import compile_loop
from epiframe_delay import linear_chain

LINE = ef.State(bounds=(None, None))
TIMES = np.linspace(0, 3, 7)


def memory(stages):
    return ef.Model(
        "memory",
        {"x": LINE},
        {"gain": 4, "mean": 1, "decay": 0},
        delays={"past": ef.Delay("x", "mean", stages, "decay")},
        rhs=lambda t, y, p: {"x": -y.x + p.gain * y.past},
        initial={"x": 1},
    )


ONE, FIVE = memory(1), memory(5)


def test_exponential_past_gives_the_exponential():
    ds = ef.simulate(ONE, TIMES, history={"x": math.exp}, keep_stages=True)
    np.testing.assert_allclose(ds.x, np.exp(TIMES), rtol=1e-8)
    np.testing.assert_allclose(ds.past.sel(past_stage=1), np.exp(TIMES) / 2, rtol=1e-8)
    assert list(ef.simulate(ONE, TIMES).data_vars) == ["x"]


def test_linear_chain_is_an_ordinary_model():
    chain = linear_chain(ONE, history={"x": math.exp})
    assert not chain.system.delays.size
    assert chain.initial["past"] == pytest.approx([0.5], rel=1e-12)
    jacobian = jax.jit(jax.jacfwd(lambda y: chain.system.rhs(0.0, y, chain.theta)))(np.ones(2))
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(jacobian)), [-3, 1])
    np.testing.assert_allclose(ef.simulate(chain, TIMES, solver="scipy").x, np.exp(TIMES), 1e-7)
    assert chain.with_params(mean=3).initial["past"] == pytest.approx([0.25], rel=1e-12)


def test_linear_chain_goes_on_from_the_end_of_a_result():
    first = ef.simulate(ONE, TIMES, history={"x": math.exp})
    assert linear_chain(ONE, first).initial["past"] == pytest.approx([math.exp(3) / 2], rel=1e-8)
    with pytest.raises(ef.InputError, match=r"^The history is too short"):
        linear_chain(ONE, first, start=1)


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_a_start_of_zero_takes_its_scale_from_the_history(size):
    # With x = 0 and a stage of 1 at the start, x = exp(t) - exp(-3t).
    ds = ef.simulate(ONE, TIMES, {"x": 0}, history={"x": size})
    np.testing.assert_allclose(ds.x / size, np.exp(TIMES) - np.exp(-3 * TIMES), rtol=1e-8)


@pytest.mark.parametrize(
    "past",
    [lambda t: math.cos(7 * t), lambda t: float(t > -1.3), lambda t: math.exp(-2.2 * t)],
    ids=["wave", "step", "growing"],
)
def test_starting_values_are_the_integrals_under_each_kernel(past):
    ds = ef.simulate(
        FIVE.with_params(mean=2, decay=0.4), TIMES, history={"x": past}, keep_stages=True
    )
    for stage in range(1, 6):

        def term(age, stage=stage):
            return gamma.pdf(age, stage, scale=0.4) * math.exp(-0.4 * age) * past(-age)

        exact = quad(term, 0, 90, points=[1.3, 5, 20], limit=500, epsabs=1e-12, epsrel=1e-11)[0]
        assert ds.past.sel(time=0, past_stage=stage) == pytest.approx(exact, rel=1e-9, abs=1e-12)


def test_start_follows_the_parameters_in_a_batch():
    over = {"mean": [0, 0.1, 2], "decay": [0, 0.5]}
    direct = ef.simulate(FIVE, TIMES, over=over, keep_stages=True)
    means, decays = direct["mean"], direct.decay
    np.testing.assert_allclose(direct.past[..., 0, -1], (1 + means * decays / 5) ** -5)
    np.testing.assert_allclose(direct.x.sel(mean=0, decay=0.5), np.exp(3 * TIMES), rtol=1e-8)
    written_out = ef.simulate(linear_chain(FIVE), TIMES, over=over)
    np.testing.assert_allclose(written_out.x, direct.x, rtol=1e-7)


@pytest.mark.parametrize(
    ("decay", "history"),
    [(0, {"x": lambda t: math.exp(-t)}), (0, {"x": lambda t: np.exp(t * t)}), (-1.5, None)],
)
def test_divergent_integral_is_refused(decay, history):
    with pytest.raises(ef.InputError, match=r"delay 'past' diverges"):
        ef.simulate(ONE.with_params(decay=decay), TIMES, history=history)


def test_bad_stages_and_fixed_lags_are_refused():
    with pytest.raises(ef.InputError, match=r"`stages` must be a positive number.* -2\.5"):
        memory(-2.5)
    with pytest.raises(ef.InputError, match=r"fixed lags.*stages="):
        linear_chain(memory(None))


def test_chains_approach_the_fixed_lag_as_one_over_their_length():
    def last(stages):
        return float(ef.simulate(memory(stages).with_params(gain=-1), TIMES).x[-1])

    fixed = last(None)
    assert (last(50) - fixed) / (last(200) - fixed) == pytest.approx(4, rel=0.1)


def test_very_short_chain_is_stiff_and_nearly_no_delay():
    ds = ef.simulate(ONE.with_params(mean=1e-9), TIMES)
    assert "chain_stiff" in ds.attrs["options"]
    np.testing.assert_allclose(ds.x, np.exp(3 * TIMES), rtol=1e-6)


def test_mixture_of_chains_beside_a_fixed_lag_with_a_seasonal_source():
    # x = exp(t) solves it, given what each kernel makes of an exponential.
    seasonal = ((4 / (4 + 1 + 1j)) ** 2 * np.exp(1j * TIMES) * np.exp(TIMES)).real
    total = 0.3 * (3 / (3 + 1 + 0.5)) ** 3 + 0.7 * (1 / 2) + math.exp(-2)
    model = ef.Model(
        "mixed",
        {"x": LINE},
        delays={
            "three": ef.Delay("x", 1, 3, decay=0.5),
            "fixed": ef.Delay("x", 2),
            "one": ef.Delay("x", 1, 1),
            "waves": ef.Delay(lambda t, y, p: jnp.cos(t) * y.x, 0.5, 2),
        },
        rhs=lambda t, y, p: {"x": (0.3 * y.three + 0.7 * y["one"] + y.fixed) / total},
        outputs={"seasonal": lambda t, y, p: y.waves},
    )
    history = {"x": math.exp}
    for ds in (
        ef.simulate(model, TIMES, history=history),
        ef.simulate(linear_chain(model, history), TIMES, history=history),
    ):
        np.testing.assert_allclose(ds.x, np.exp(TIMES), rtol=1e-8)
        np.testing.assert_allclose(ds.seasonal, seasonal, rtol=1e-7)


def test_infected_stages_flows_and_arrays_carry_over():
    model = ef.Model(
        "latent",
        {name: ef.State("patch") for name in "SI"},
        {"beta": ef.Param([0.5, 0.9], "patch")},
        coords={"patch": ["A", "B"]},
        delays={
            "onset": ef.Delay(lambda t, y, p: p.beta * y.S * y.I, 4, stages=2),
            "births": ef.Delay("S", 1, stages=1),
        },
        flows=[
            ef.Flow("S", None, lambda t, y, p: p.beta * y.S * y.I - 0.01 * y.births),
            ef.Flow(None, "I", lambda t, y, p: y.onset, name="cases"),
            ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
        ],
        infected=["I"],
        initial={"S": 1, "I": [0.01, 0.02]},
    )
    chain = linear_chain(model)
    infected = {n for n, flag in zip(chain.system.states.names, chain.system.infected) if flag}  # noqa: B905
    assert infected == {"I_A", "I_B", "onset_1_A", "onset_1_B", "onset_2_A", "onset_2_B"}
    new = chain.system.new_infections(0.0, chain.start(), chain.theta)
    assert new.sum() == pytest.approx(0.5 * 0.01 + 0.9 * 0.02)

    def by_hand(t, y):
        S, I, z1, z2, w, _ = y
        force = 0.9 * S * I
        return [0.01 * w - force, z2 - 0.2 * I, (force - z1) / 2, (z1 - z2) / 2, S - w, z2]

    exact = solve_ivp(by_hand, (0, 30), [1, 0.02, 0.018, 0.018, 1, 0], rtol=1e-11, atol=1e-13).y
    for ds in (ef.simulate(chain, [0, 30]), ef.simulate(model, [0, 30], keep_stages=True)):
        end = ds.sel(patch="B", time=30)
        found = [end.S, end.I, *end.onset, *end.births, end.cumulative_cases]
        np.testing.assert_allclose(found, exact[:, -1], rtol=1e-7)


def test_derivatives_pass_through_the_starting_values():
    history = ef.History(ONE, {"x": math.exp})
    problem = ef.Batch(history.model).problem([0, 1], history=history).take(0)
    solver = ef.Batch.solvers(problem)["chain"]
    slopes = compile_loop(
        jax.jacfwd(lambda theta: solver.solve(replace(problem, theta=theta)).y[-1, 0])
    )(problem.theta)

    def exact(gain, mean, decay):
        start, rate = [1, 1 / (1 + mean * (1 + decay))], 1 / mean
        values, vectors = np.linalg.eig([[-1, gain], [rate, -rate - decay]])
        return (vectors @ (np.exp(values) * np.linalg.solve(vectors, start)))[0]

    nudges = 1e-5 * np.eye(3)
    expected = [(exact(*problem.theta + d) - exact(*problem.theta - d)) / 2e-5 for d in nudges]
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)


def test_a_short_recent_pulse_in_the_history_is_seen():
    model = ef.Model(
        "pulse",
        ["x", "arrived"],
        delays={"late": ef.Delay("x", 100, stages=1)},
        rhs=lambda t, y, p: {"x": 0, "arrived": y.late},
    )
    ds = ef.simulate(model, [0, 3000], history={"x": lambda t: float(-8 < t < -7)})
    assert ds.arrived[1] == pytest.approx(100 * (np.exp(-0.07) - np.exp(-0.08)), rel=1e-6)
