import numpy as np
import pytest

import epiframe as ef
from epiframe_stability import equilibria, r0, threshold


def two_classes(**more):
    return ef.Model(
        "two_classes",
        ["S", "V", "I", "R"],
        {"beta": 0.6, "leak": 0.25},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
            ef.Flow("V", "I", lambda t, y, p: p.leak * p.beta * y.V * y.I),
            ef.Flow("I", "R", lambda t, y, p: 0.2 * y.I),
        ],
        infected=["I"],
        **more,
    )


def test_sir_is_exact_and_its_start_follows_the_population():
    ds = r0(ef.model("sir", N=763), over={"beta": [0.1, 0.5]})
    np.testing.assert_allclose(ds.reproduction_number, [0.5, 2.5], rtol=1e-14)
    np.testing.assert_allclose(ds.S, 763, rtol=1e-14)
    np.testing.assert_allclose(ds.elasticity, [[1, -1, 0]] * 2, atol=1e-13)


def test_elasticities_match_differences_where_the_disease_free_state_moves():
    model = ef.model("hiv")
    elasticity = r0(model).elasticity
    for name, value in model.params.items():
        ends = r0(model, over={name: value * np.exp([-1e-5, 1e-5])}).reproduction_number
        assert elasticity.sel(parameter=name) == pytest.approx(
            np.diff(np.log(ends))[0] / 2e-5, abs=1e-8
        )


def test_age_groups_with_a_contact_matrix():
    contacts, people = np.array([[8.0, 2, 1], [3, 5, 1], [1, 2, 2]]), np.array([2e6, 5e6, 1e6])
    group = ef.State(dims="age")
    model = ef.Model(
        "ages",
        dict.fromkeys("SEIR", group),
        {"contacts": contacts},
        coords={"age": ["young", "adult", "old"]},
        flows=[
            ef.Flow(
                "S",
                "E",
                lambda t, y, p: 0.05 * y.S * (p.contacts @ (y.I / (y.S + y.E + y.I + y.R))),
            ),
            ef.Flow("E", "I", lambda t, y, p: y.E / 3),
            ef.Flow("I", "R", lambda t, y, p: 0.2 * y.I),
        ],
        infected=["E", "I"],
        initial={"S": people - 100, "E": 30, "I": 70},
    )
    ds = r0(model)
    np.testing.assert_allclose(ds.S, people, rtol=1e-14)
    assert ds.reproduction_number == pytest.approx(0.25 * np.linalg.eigvals(contacts).real.max())
    assert ds.next_generation.sel(infected="E_old", infected_from="I_adult") == pytest.approx(0.1)
    assert ds.elasticity.sum() == pytest.approx(1)


def test_an_ambiguous_start_asks_for_at():
    model = two_classes(initial={"S": 0.5, "V": 0.4, "I": 0.1})
    with pytest.raises(ef.InputError, match="at="):
        r0(model)
    assert r0(model, at={"S": 0.6, "V": 0.4}).reproduction_number == pytest.approx(2.1)
    assert r0(model.with_initial(S=0.6, V=0.4, I=0)).reproduction_number == pytest.approx(2.1)
    with pytest.raises(ef.InputError, match="must be disease-free"):
        r0(model, at={"S": 0.6, "I": 0.4})


def logistic_host(**changes):
    arguments = {
        "states": ["S", "I"],
        "params": {"beta": 0.01, "K": 50, "imports": 0, "death": 1},
        "rhs": lambda t, y, p: {
            "S": y.S * (1 - y.S / p.K) - p.beta * y.S * y.I,
            "I": p.beta * y.S * y.I - p.death * y.I + p.imports,
        },
        "new_infections": lambda t, y, p: {"I": p.beta * y.S * y.I},
        "infected": ["I"],
        "initial": {"S": 1, "I": 1},
    }
    return ef.Model("host", **arguments | changes)


def test_the_stable_disease_free_state_is_the_one_invaded():
    model = logistic_host()
    assert r0(model).reproduction_number == pytest.approx(0.5)
    assert r0(model, at=equilibria(model).isel(equilibrium=0)).reproduction_number == 0
    with pytest.warns(ef.EpiframeWarning, match="not an equilibrium"):
        assert r0(model, at={"S": 10}).reproduction_number == pytest.approx(0.1)


def test_the_coefficients_by_hand_where_the_branch_moves():
    # w = (-β·K, 1) and v = (0, 1), so a = -2β²K; and J's corner βK - 1 has slope β in K.
    ds = threshold(logistic_host(), "K", (1, 1e4))
    found = [ds.value, ds.coefficient_a, ds.coefficient_b, ds.S]
    np.testing.assert_allclose(found, [100, -0.02, 0.01, 100], rtol=1e-10)
    assert ds.direction == "forward"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (logistic_host(infected=[], new_infections=None), "infected states"),
        (logistic_host(new_infections=None), "new_infections="),
        (logistic_host().with_params(imports=0.1), "gain even when all are 0"),
        (logistic_host().with_params(death=0), "not finite"),
        (logistic_host().with_params(beta=ef.Schedule({0: 1})), "'beta' varies in time"),
        (
            logistic_host(rhs=lambda t, y, p: {"S": -1.0 - y.S, "I": -y.I}),
            "no disease-free equilibrium",
        ),
    ],
)
def test_where_r0_is_undefined_the_message_says_why(model, message):
    with pytest.raises(ef.InputError, match=message):
        r0(model)


def test_bounds_without_a_threshold():
    with pytest.raises(ef.InputError, match=r"R0 ranges from 0\.01 to 0\.2"):
        threshold(logistic_host(), "K", (1, 20))
    with pytest.warns(ef.EpiframeWarning, match="1 of 2 runs failed"):
        ds = threshold(logistic_host(), "K", (1, 20), over={"beta": [0.01, 0.1]})
    np.testing.assert_allclose(ds.value, [np.nan, 10])
    assert ds.status.values.tolist() == ["no_threshold", "ok"]


def test_hiv():
    model = ef.model("hiv")
    assert r0(model).reproduction_number == pytest.approx(1.0549287796, rel=1e-9)
    cases = [
        ("c", (1, 1e4), 2369.8282276),
        ("phi", (0, 5), 1.5798773896),
        ("b", (9, 40), 24.3016273603),
    ]
    for param, bounds, value in cases:
        ds = threshold(model, param, bounds)
        assert (ds.value, ds.direction) == (pytest.approx(value, rel=1e-9), "forward")
    endemic = equilibria(model).isel(equilibrium=1)
    expected = [0.93572616715, 0.0122044448, 0.050318500232, 6.5629174e-7, 0.0017502315313]
    np.testing.assert_allclose([endemic[name] for name in model.states], expected, rtol=1e-8)
    assert endemic.eigenvalue_real[0] == pytest.approx(-1.2848359013, rel=1e-9)
    for changes, rightmost in [({"c": 2600}, -0.2979441), ({"c": 3000, "phi": 1.8}, -2.5753747)]:
        ds = equilibria(model.with_params(b=25, **changes))
        assert ds.eigenvalue_real[1, 0] == pytest.approx(rightmost, abs=1e-7)


def test_fifty_patches_agree_with_a_simulation():
    model = ef.model("ross_macdonald", patches=50, biting=np.linspace(0.1, 0.25, 50))
    ds, number = equilibria(model), r0(model).reproduction_number
    assert ds.stable.values.tolist() == [False, True]
    assert ds.hurwitz.isnull().all()
    np.testing.assert_allclose(ds.humans[1], ef.simulate(model, [0, 2e4]).humans[-1], rtol=1e-6)
    # R0 goes as the root of each chance of infection, so this puts the model at its threshold.
    critical = equilibria(model.with_params(beta_vh=0.5 / number.item() ** 2), starts=8)
    assert critical.eigenvalue_real[0, 0] == pytest.approx(0, abs=1e-12)


def seir(infected, initial):
    flows = [
        ef.Flow("S", "E", lambda t, y, p: p.beta * y.S * y.I),
        ef.Flow("E", "I", lambda t, y, p: 0.3 * y.E),
        ef.Flow("I", "R", lambda t, y, p: 0.2 * y.I),
    ]
    return ef.Model(
        "seir", list("SEIR"), {"beta": 0.5}, flows=flows, infected=infected, initial=initial
    )


def test_a_carrier_of_infection_left_out_of_infected_is_named():
    model = seir(["I"], {"S": 0.99, "I": 0.01})
    with pytest.raises(ef.InputError, match="passes through E, which is not in infected="):
        ef.analyse("r0", model)
    with pytest.raises(ef.InputError, match="passes through E"):
        ef.analyse("threshold", model, param="beta", bounds=(0.1, 1))


def test_a_model_without_a_start_has_no_one_to_infect():
    with pytest.warns(ef.EpiframeWarning, match="R0 is 0.*initial="):
        ef.analyse("r0", seir(["E", "I"], None))
    with pytest.raises(ef.InputError, match="start is all 0"):
        ef.analyse("threshold", seir(["E", "I"], None), param="beta", bounds=(0.1, 1))


def test_a_total_with_a_state_that_no_rate_reads():
    flows = [("S", "I", "0.5*S*I"), ("I", "R", "0.2*I"), ("R", "S", "0.1*(1 - S - I)")]
    flows = [ef.Flow(*flow) for flow in flows]
    ds = r0(ef.Model("m", [*"SIR"], flows=flows, infected=["I"], initial={"S": 0.99, "I": 0.01}))
    assert (ds.reproduction_number, ds.S, ds.R) == pytest.approx((2.5, 1, 0))
