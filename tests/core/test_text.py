"""Equations as text: their values, their slips, and that nothing in them runs."""

import math
from types import SimpleNamespace

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiframe as ef
from epiframe.numerics import as_function

Y = SimpleNamespace(x=2.0, v=jnp.array([1.0, 2.0, 4.0]))
P = SimpleNamespace(**{"a": 3.0, "lambda": 5.0, "β": 7.0, "a b": 11.0, "and": 13.0})


def sir(rate="beta*S*I", **more):
    flows = [ef.Flow("S", "I", rate), ef.Flow("I", None, "gamma*I")]
    arguments = {"params": {"beta": 0.5, "gamma": 0.2}, "initial": {"S": 0.9, "I": 0.1}}
    return ef.Model("m", ["S", "I"], flows=flows, infected=["I"], **arguments | more)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 2**3^2 - 2^-1", -4 + 512 - 0.5),
        ("a - x - 1 + a/x/4*8 + -7 % a", 0 + 3 + 2),
        ("lambda*β + `a b` − `and`·2", 35 + 11 - 26),
        ("(1 < x < a) + (x > 1) - (a < x <= 5)", 2),
        ("not x > a and (false or t == 0.5)", 1),
        ("where(x > a, 1, x > 1, 20, 300) + min(a, x, 9) + max(v)", 26),
        ("v @ v + sum(v[1:]) + v[-1] + sum([x, 1]*[1, a]) + roll(v, 1)[0]", 21 + 6 + 4 + 5 + 4),
        ("(-x)^3 + cos(pi) + ln(exp(time)) + 1.5e1", -8 - 1 + 0.5 + 15),
        ("1/0 + 9^9^9", math.inf),
        ("+".join(["x"] * 20_000), 40_000),
    ],
    ids=lambda x: str(x)[:20],
)
def test_text_has_the_value_that_it_has_on_paper(text, value):
    assert float(as_function(text)(0.5, Y, P)) == pytest.approx(value)


def test_text_and_a_function_are_one_program():
    text = sir("beta*S*I^2/(1 + exp(-t))")
    assert text.system == sir(lambda t, y, p: p.beta * y.S * y.I**2 / (1 + jnp.exp(-t))).system
    assert cloudpickle.loads(cloudpickle.dumps(text)).system == text.system


def test_a_declared_name_wins():
    model = ef.Model(
        "names",
        ["S", "I", "S-I"],
        {"t": 2, "pi": 3, "1-2": 4},
        rhs={"S": "t*pi + time", "I": "1-2", "S-I": "past"},
        delays={"past": ef.Delay("S-I", "1-2")},
        initial={"S": 10, "S-I": "pi"},
    )
    y = model.start()
    assert model.system.rhs(
        1.0, y, model.theta, model.system.sources(0, y, model.theta)
    ).tolist() == [7, 4, 3]
    assert model.system.lags(model.theta)[0] == 4


@pytest.mark.parametrize(
    ("text", "message", "marked"),
    [
        ("beta*S*I - gama*I", "Did you mean 'gamma'", "gama"),
        ("beta S*I", r"To multiply, write \*", "S*I"),
        ("beta(S + I)", r"write beta\*", "beta"),
        ("beta*(S*I", "text ends where", ""),
        ("exq(-I)", "Did you mean 'exp'", "exq"),
        ("exp(I, S)", "exp does not take 2", "exp"),
        ("p.beta*y.S", "name alone", ".beta"),
        ("dS = beta", "right-hand side", "= beta"),
        ("[1, 2][2]", "past the end", "[2]"),
        ("__import__('os').getcwd()", "Expected a value", "'os"),
        ("(" * 101 + "S" + ")" * 101, "nest 100 deep", "(S"),
        ("sum(broadcast(S, [1e6, 1e6]))", "50,000,000 elements", "broadcast"),
    ],
    ids=lambda x: x[:20],
)
def test_a_slip_is_marked(text, message, marked):
    with pytest.raises(ef.InputError, match=f"(?s)the flow from S to I.*{message}") as error:
        sir(text)
    *_, line, mark = str(error.value).splitlines()
    assert line[mark.index("^") :].startswith(marked)


WORDS = [
    *"()[],:+-*/^%@<>=!`.'_ \n",
    "x",
    "v",
    "a",
    "2",
    "1e400",
    "not ",
    " and ",
    "sum(",
    "where(",
    "take(",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS) | st.characters(), max_size=9).map("".join))
def test_any_text_gives_a_value_or_an_input_error(text):
    try:
        value = as_function(text)(0.5, Y, P)
    except ef.InputError:
        return
    assert np.asarray(value).dtype.kind in "bf"


def test_outputs_are_read_by_name_and_may_not_read_themselves():
    model = sir("force*S", outputs={"force": "beta*I/N", "N": lambda t, y, p: y.S + 3 * y.I})
    assert model.system.rhs(0, model.start(), model.theta)[0] == pytest.approx(-0.5 * 0.09 / 1.2)
    with pytest.raises(ef.InputError, match="reads itself"):
        sir(outputs={"a": "b + 1", "b": "a"})


def test_a_derived_parameter_follows_what_it_reads():
    params = {"beta": "R*gamma", "R": "2*half", "half": 1.5, "gamma": 0.2}
    model = sir(params=params, initial={"S": "1 - beta/10", "I": "beta/10"})
    assert model.with_params(half=1).initial["I"] == pytest.approx(0.04)
    found = ef.analyse("r0", model, over={"half": [1, 2]})
    np.testing.assert_allclose(found.reproduction_number, [2, 4])
    np.testing.assert_allclose(found.elasticity[0], [np.nan, np.nan, 1, 0], atol=1e-12)
    assert model.with_params(beta=0.1).with_params(half=9).params["beta"] == 0.1
    for name, options in (
        ("r0", {"over": {"beta": [1]}}),
        ("continuation", {"param": "beta", "bounds": (0, 1)}),
    ):
        with pytest.raises(ef.InputError, match=r"'beta', which is 'R\*gamma'"):
            ef.analyse(name, model, **options)
    with pytest.raises(ef.InputError, match="read each other"):
        model.with_params(half="beta")

    varying = model.with_params(half="half*(1 + t)")
    assert varying.system.rhs(1.0, [1, 1], varying.theta)[0] == pytest.approx(-1.2)


def test_reactions_volumes_and_the_flows_that_infect():
    def number(**more):
        model = ef.Model(
            "virus",
            {"T": ef.State(), "I": ef.State(), "V": ef.State(volume="size")},
            {"size": 2},
            flows=[
                ef.Flow({"T": 1, "V": 1}, "I", "1e-3*T*V", name="entry"),
                ef.Flow("I", {"I": 1, "V": 50}, "I"),
                ef.Flow("I", None, "I"),
                ef.Flow("V", None, "5*V"),
            ],
            infected=["I", "V"],
            initial={"T": 1000},
            **more,
        )
        assert model.system.rhs(0, [1000, 1, 1], model.theta).tolist() == [-1, 0, 22]
        return ef.analyse("r0", model).reproduction_number

    assert number(new_infections=["entry"]) == pytest.approx(50 / 6)
    assert number() == pytest.approx(np.sqrt(50 / 6))


def test_analyses_and_a_history_take_text():
    grid = {"S": np.linspace(0.1, 1, 5), "I": np.linspace(0.1, 1, 5)}
    assert ef.analyse("lyapunov", sir(), function="S + I - gamma/beta*ln(S)", grid=grid).conserved
    waning = ef.model("sirs_waning")
    past = ef.History(waning, {"I": "gamma*exp(t)"})
    assert past.states(np.array([-1.0]))[0, 1] == pytest.approx(0.2 / math.e)


def test_a_model_is_typeset():
    latex = sir("beta*S*I/(1 + I^2)")._repr_latex_()
    assert r"\frac{d{S}}{dt} &= -\frac{{\beta} \, {S} \, {I}}{1 + {{I}}^{2}}" in latex
    assert r"\frac{d{I}}{dt}" in sir()._repr_html_()


def derived(**more):
    params = {"k": ef.Param("2*c", bounds=(0, 1)), "c": 0.1}
    given = {"states": ["x"], "params": params, "flows": [ef.Flow("x", None, "k*x")]}
    return ef.Model("m", **given | more)


@pytest.mark.parametrize("rule", ["k*(1 + t)", lambda t, y, p: p.k * y.x])
def test_a_rule_cannot_cut_a_derived_parameter_off_from_its_text(rule):
    with pytest.raises(ef.InputError, match=r"Put \(2\*c\) in its place"):
        derived().with_params(k=rule)
    assert "k" in derived().with_params(k="2*c*(1 + t)").varying


def test_a_derived_parameter_keeps_its_bounds_in_a_batch():
    with pytest.raises(ef.InputError, match="'k' is 4, outside its bounds"):
        ef.simulate(derived(), [0, 1], over={"c": [0.1, 2]})


@pytest.mark.parametrize(
    "part", [{"delays": {"d": ef.Delay("x", "k")}}, {"states": {"x": ef.State(volume="k")}}]
)
def test_a_lag_or_a_volume_cannot_follow_what_changes(part):
    model = derived(**part)
    with pytest.raises(ef.InputError, match="cannot vary in time"):
        derived(**part, events=[ef.Event({"c": 0.2}, at=1)])
    with pytest.raises(ef.InputError, match="cannot vary in time"):
        model.with_params(c="0.1 + t")


def test_a_slip_in_text_names_no_file():
    with pytest.raises(ef.InputError) as caught:
        derived(flows=[ef.Flow("x", None, "2x")])
    assert ".py" not in str(caught.value)
