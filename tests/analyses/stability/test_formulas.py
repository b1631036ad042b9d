"""Formulas, against those derived by hand."""

import numpy as np
import pytest
import sympy as sp

import epiframe as ef
from epiframe_stability import formulas


def read(model, text):
    names = [*model.system.states.names, *model.system.params.names]
    return sp.sympify(text, locals={name: sp.Symbol(name) for name in names})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("seirs", "beta*sigma/((gamma + mu)*(mu + sigma))"),
        ("carriers", "R0"),
        (
            "ross",
            "biting*sqrt(beta_hv*beta_vh*mosquito_count"
            "/(recovery*residents*(insecticide + mosquito_death)))*(1 - efficacy*repellent)",
        ),
    ],
)
def test_r0_reads_as_in_a_paper(name, text):
    assert formulas(ef.model(name)).reproduction_number == text


def test_hiv_has_its_published_number_and_state():
    model = ef.model("hiv")
    found = formulas(model)
    plain = "c*(beta0 + alpha*beta2/b)/(b + alpha)"
    vaccinated = "c*(beta1 + sigma*beta2/b)/(b + sigma)"
    wanted = read(model, f"(b*{plain} + gamma_e*phi*{vaccinated})/(b + phi)")
    number = read(model, found.reproduction_number.item())
    assert sp.simplify(number - wanted) == 0
    assert sp.count_ops(number) <= sp.count_ops(wanted) + 5
    assert found.disease_free.values.tolist() == ["b/(b + phi)", "phi/(b + phi)", "0", "0", "0"]
    rates = sp.Matrix([read(model, text) for text in found.rate.values])
    slopes = sp.Matrix([[read(model, text) for text in row] for row in found.jacobian.values])
    assert (rates.jacobian(sp.symbols(list(model.states))) - slopes).expand().is_zero_matrix
    assert found.reproduction_number_latex.item().startswith(r"\frac{c")


def test_two_strains_with_a_switch_a_logistic_host_and_awkward_names():
    model = ef.Model(
        "strains",
        ["S", "E", "I"],
        {"lambda": 2, "β": 3, "K": 10, "gamma": 1, "cap": 5},
        flows=[
            ef.Flow(None, "S", "S*(1 - S/K)"),
            ef.Flow("S", "E", "lambda*S*E"),
            ef.Flow("S", "I", "β*S*I/(1 + I)"),
            ef.Flow("E", None, "gamma*E"),
            ef.Flow("I", None, "I + min(gamma*I, cap)"),
        ],
        infected=["E", "I"],
        initial={"S": 3, "I": 1},
    )
    wanted = "Max(K*Symbol('lambda')/gamma, K*β/(gamma + 1))"
    assert read(model, formulas(model).reproduction_number.item()) == read(model, wanted)


def test_what_has_no_closed_form_is_said_and_the_rest_is_given():
    flows = [ef.Flow(None, "S", "cos(S) - S"), ef.Flow("S", "I", "b*S*I"), ef.Flow("I", None, "I")]
    model = ef.Model("odd", ["S", "I"], {"b": 2}, flows=flows, infected=["I"], initial={"S": 0.7})
    with pytest.warns(ef.EpiframeWarning) as caught:
        found = formulas(model)
    assert "no formula for `disease_free`" in str(caught[-1].message)
    assert (found.reproduction_number, found.rate[1], found.disease_free[0]) == (
        "S*b",
        "I*S*b - I",
        "",
    )


def test_the_time_limit_holds():
    with pytest.warns(ef.EpiframeWarning, match="`reproduction_number`.*time_limit=0.01"):
        assert (
            formulas(ef.model("ross_macdonald", patches=2), time_limit=0.01).reproduction_number
            == ""
        )


def test_a_disease_free_state_that_is_the_root_of_a_quadratic():
    params = {"s": 10, "d": 0.01, "r": 0.03, "K": 1500, "k": 1e-3, "c": 3}
    flows = [
        ef.Flow(None, "T", "s + r*T*(1 - T/K) - d*T"),
        ef.Flow("T", "V", "k*T*V"),
        ef.Flow("V", None, "c*V"),
    ]
    model = ef.Model("m", ["T", "V"], params, flows=flows, infected=["V"], initial={"T": 1000})
    found = read(model, formulas(model).reproduction_number.item())
    cells = max(np.roots([-0.03 / 1500, 0.02, 10]))
    assert float(found.subs(params)) == pytest.approx(1e-3 * cells / 3)
