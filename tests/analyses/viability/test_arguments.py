"""What `viability` accepts, and how it refuses the rest."""

import math

import numpy as np
import pytest

import epiframe as ef
from epiframe_viability import viability

AXIS = np.linspace(0, 1, 11)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"I": AXIS}}, "missing an axis for 'S', on which the rate of I depends"),
        ({"caps": {"R": 0.5}}, "missing an axis for 'R', on which the constraint depends"),
        ({"grid": {"S": AXIS, "J": AXIS}}, "Unknown state 'J'"),
        ({"grid": {"S": AXIS**2, "I": AXIS}}, r"grid\['S'\] must be evenly spaced"),
        ({"grid": {"S": AXIS, "I": AXIS[::-1]}}, r"grid\['I'\] must be increasing"),
        ({"grid": {"S": (0, 1), "I": AXIS}}, "at least 3"),
        ({"grid": {"S": "wide", "I": AXIS}}, "must be numbers"),
        ({"grid": {}}, "one to five axes"),
        ({"grid": [AXIS, AXIS]}, "grid must be a mapping"),
        ({"grid": dict.fromkeys("SIR", np.linspace(0, 1, 10_000))}, r"1,000,000,000,000 nodes.*TB"),
        ({"controls": {"beta": (0.5, 0.4)}}, r"controls\['beta'\] are reversed"),
        ({"controls": {"beta": 0.4}}, "must be a pair"),
        ({"controls": {"beta": (-1, 1)}}, "outside its bounds"),
        ({"controls": {"beta": (0, np.inf)}}, "must be finite"),
        ({"controls": {"betta": (0, 1)}}, "Did you mean 'beta'"),
        ({"caps": None}, "either caps"),
        ({"constraint": lambda t, y, p: y.I}, "not both"),
        ({"caps": {"i": 0.1}}, "Did you mean 'I'"),
        ({"caps": {"I": [0.1, 0.2]}}, r"caps\['I'\] must be one number"),
        ({"caps": {"I": np.nan}}, r"caps\['I'\] must be one number"),
        ({"caps": None, "constraint": lambda t, y, p: y.I <= 0.1}, "True or False"),
        ({"caps": None, "constraint": lambda t, y, p: None}, "returns nothing"),
        ({"caps": None, "constraint": lambda t, y, p: {"ok": y.I <= 0.1}}, "True or False"),
        ({"caps": None, "constraint": lambda t, y, p: math.exp(y.I)}, "jax.numpy"),
        ({"caps": None, "constraint": lambda t, y, p: y.I - 0.01 * t}, "reads `t`"),
        ({"caps": None, "constraint": lambda t, y, p: y.I * np.nan}, "not finite anywhere"),
        (
            {"caps": None, "constraint": lambda t, y, p: y.I - p.beta, "scheme": "weno5"},
            "a control",
        ),
        ({"scheme": "weno"}, "Did you mean 'weno5'"),
        ({"horizon": 0}, "horizon must be"),
        ({"discount": -1}, "discount must be"),
        ({"discount": 1, "scheme": "comparison"}, "takes no discount"),
    ],
)
def test_mistakes_are_named(case, changes, message):
    with pytest.raises(ef.InputError, match=message):
        case("hospital", 51).solve(**changes)


def test_delays_and_varying_parameters_are_refused(case):
    delayed = ef.Model(
        "delayed",
        ["x"],
        {"u": 0.0},
        rhs=lambda t, y, p: {"x": p.u - y.past},
        delays={"past": ef.Delay("x", 1.0)},
    )
    with pytest.raises(ef.InputError, match="delay 'past'"):
        viability(delayed, grid={"x": AXIS}, controls={"u": (0, 1)}, caps={"x": 1})
    problem = case("hospital", 51)
    with pytest.raises(ef.InputError, match="'gamma' varies in time"):
        viability(problem.model.with_params(gamma=lambda t: t), **problem.options)


def test_a_state_that_matters_only_with_another_is_found(toy):
    model = toy(lambda t, y, p: {"x": y.a * y.b - y.x, "a": 1, "b": 1}, "xab")
    with pytest.raises(ef.InputError, match=r"missing an axis for 'a'.*'b'"):
        viability(model, grid={"x": AXIS}, controls={}, caps={"x": 1})


def test_elements_stand_for_their_arrays(case):
    problem = case("malaria", 7)
    by_element = problem.solve(
        controls={"repellent_B": (0, 0.3), "repellent_A": (0, 0.15)},
        caps={"humans_A": 0.1, "humans_B": 0.14, "mosquitoes": np.inf},
    )
    whole = problem.kernel()
    np.testing.assert_array_equal(by_element.viable, whole.viable)
    np.testing.assert_array_equal(by_element.policy_repellent_B, whole.policy_repellent[..., 1])
    with pytest.raises(ef.InputError, match="'repellent_A' twice"):
        problem.solve(controls={"repellent": (0, 0.1), "repellent_A": (0, 0.2)})


def test_a_cap_on_an_output_and_a_name_that_clashes(case):
    problem = case("hospital", 51)
    model = ef.Model(**problem.model.arguments | {"outputs": {"margin": lambda t, y, p: 50 * y.I}})
    kernel = viability(model, **problem.options | {"caps": {"margin": 5}})
    assert "margin_" in kernel and "margin" not in kernel
    np.testing.assert_array_equal(kernel.viable, problem.kernel().viable)


def test_weno5_warns_where_caps_in_different_units_spoil_it(toy):
    model = toy({"x": "v", "v": "u", "z": "-z"}, "xvz", u=0)
    grid = {
        "x": np.linspace(-1.2, 1.2, 21),
        "v": np.linspace(-2.4, 2.4, 21),
        "z": np.arange(5) * 3e5,
    }
    options = {"grid": grid, "controls": {"u": (-1, 1)}, "constraint": ["abs(x) - 1", "z - 1e6"]}
    with pytest.warns(ef.EpiframeWarning) as caught:
        kernel = ef.analyse("viability", model, **options, scheme="weno5")
    assert any("differs from the default" in str(warning.message) for warning in caught)
    assert not kernel.converged
