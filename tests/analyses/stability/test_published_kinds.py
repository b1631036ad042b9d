"""Kinds of model that published work is full of, each against a result worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import epiframe as ef
from epiframe._model._totals import Totals
from epiframe_bifurcation import bifurcation_curve, continuation, cycles
from epiframe_bifurcation._steady import Equilibria
from epiframe_stability import basins, equilibria, linearise, r0, threshold


def flow(source, target, rate):
    return ef.Flow(source, target, lambda t, y, p: rate * y[source])


def labels(diagram, param):
    special = diagram.isel(point=diagram.bifurcation != "")
    return dict(zip(special.bifurcation.values.tolist(), special[param].values, strict=True))


def within_host(inoculum):
    def rates(t, y, p):
        infection = p.beta * y.T * y.V
        return {
            "T": 1e8 / (1 + 1e-6 * y.V) - 0.05 * y.T - infection,
            "L": 0.3 * infection - 0.4 * y.L,
            "A": 0.7 * infection + 0.3 * y.L - 10 * y.A,
            "V": 200 * y.A - 4 * y.V,
        }

    return ef.Model(
        "host", list("TLAV"), {"beta": 4e-10}, rhs=rates, initial={"T": 2e9, "V": inoculum}
    )


@pytest.mark.parametrize("inoculum", [1e-9, 1e-3, 1e3])
def test_a_small_inoculum_changes_nothing(inoculum):
    model, critical = within_host(inoculum), 10 * 4 / (200 * (0.7 + 0.3 * 0.3 / 0.4))
    steady = equilibria(model).sortby("V")
    assert steady["T"].values == approx([2e9, critical / 4e-10], rel=1e-10)
    assert steady.stable.values.tolist() == [False, True]
    diagram = continuation(model, "beta", (0, 1e-9))
    assert labels(diagram, "beta") == {"transcritical": approx(critical / 2e9, rel=1e-9, abs=0)}


def test_the_disease_free_state_of_many_ages_is_never_missed():
    count, mu = 8, 1 / 25_000
    ageing = np.append(np.full(count - 1, count / 30_000), 0)
    moves, births = np.diag(-ageing - mu) + np.diag(ageing[:-1], -1), np.eye(count)[0] * mu * 5e6
    sizes = np.linalg.solve(-moves, births)

    def rates(t, y, p):
        new = p.q * y.S * (y.I / sizes).sum()
        return {
            "S": births + moves @ y.S - new,
            "I": moves @ y.I + new - y.I / 6,
            "R": moves @ y.R + y.I / 6,
        }

    model = ef.Model(
        "ages",
        dict.fromkeys("SIR", ef.State(dims="age")),
        {"q": 0.1},
        rhs=rates,
        coords={"age": range(count)},
        infected=["I"],
        initial={"S": sizes - 1, "I": 1},
    )
    steady = equilibria(model, over={"q": [0.04, 0.1, 0.3]})
    assert steady.found.sum("equilibrium").values.tolist() == [2, 2, 2]
    np.testing.assert_allclose(steady.S.isel(equilibrium=0), [sizes] * 3, rtol=1e-12)


def test_zero_is_not_told_from_round_off():
    model = ef.model("ross_macdonald", scenario=3).with_params(repellent=[0.35, 0.3], stay=[1, 1])
    assert equilibria(model).stable.sum() == 1


def with_deaths(counted):
    """SIR with births, and a state D that adds up the deaths of the states `counted`."""
    return ef.Model(
        "sird",
        list("SIRD"),
        {"beta": 3e-7, "mu": 0.001},
        flows=[
            ef.Flow(None, "S", lambda t, y, p: p.mu * 1e6),
            ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
            flow("I", "R", 0.1),
            *(
                ef.Flow(n, "D" if n in counted else None, lambda t, y, p, n=n: p.mu * y[n])
                for n in "SIR"
            ),
        ],
        infected=["I"],
        outputs={"ratio": lambda t, y, p: y.D / 1e6},
        initial={"S": 1e6, "I": 10, "D": 7},
    )


@pytest.mark.parametrize("counted", ["I", "SIR"])
def test_a_counter_is_set_aside_and_is_nan_where_it_never_rests(counted):
    model, at_rest = with_deaths(counted), 7 if counted == "I" else np.nan
    steady = equilibria(model)
    np.testing.assert_allclose(steady.S, [1e6, 0.101 / 3e-7])
    np.testing.assert_allclose([steady.D, 1e6 * steady.ratio], [[at_rest, np.nan]] * 2)
    assert steady.stable.values.tolist() == [False, True]
    number = r0(model)
    np.testing.assert_allclose([number.reproduction_number, number.D], [0.3 / 0.101, at_rest])
    assert r0(model, at=steady.isel(equilibrium=0)).reproduction_number == approx(0.3 / 0.101)
    assert threshold(model, "beta", (1e-8, 1e-6)).direction == "forward"
    diagram = continuation(model, "beta", (1e-8, 1e-6))
    assert labels(diagram, "beta") == {"transcritical": approx(1.01e-7, rel=1e-9, abs=0)}
    assert diagram.D[diagram.I > 1].isnull().all()
    edge = diagram.isel(point=diagram.bifurcation == "transcritical")
    curve = bifurcation_curve(model, edge, {"beta": (1e-8, 1e-6), "mu": (1e-4, 0.1)})
    np.testing.assert_allclose(curve.beta * 1e6, 0.1 + curve.mu)
    assert basins(model, over={"initial_I": [0, 5]}).attractor.values.tolist() == [0, 1]
    assert linearise(model, steady.isel(equilibrium=1)).states.keys() == model.states.keys()


def test_a_counter_does_not_keep_a_cycle_from_closing():
    def rates(t, y, p):
        growth = p.m - y.x**2 - y.z**2
        return {"x": growth * y.x - y.z, "z": growth * y.z + y.x, "spent": 1 + y.x**2}

    free = ef.State(bounds=(None, None))
    model = ef.Model(
        "hopf", {"x": free, "z": free, "spent": free}, {"m": 0.5}, rhs=rates, initial={"x": 1}
    )
    diagram = continuation(model, "m", (-1, 1))
    for start in (
        diagram.isel(point=diagram.bifurcation == "hopf"),
        ef.simulate(model, np.linspace(0, 60, 600)),
    ):
        branch = cycles(model, start, "m", (-1, 1))
        np.testing.assert_allclose(branch.x_max**2, branch.m, atol=1e-7)
        assert branch.spent_max.isnull().all()


@pytest.mark.parametrize(
    ("leak", "words"), [(0, "have vanished"), (0.3, "0.75 at the disease-free")]
)
def test_r0_says_when_its_state_is_far_from_the_start(leak, words):
    model = ef.Model(
        "sirv",
        list("SIRV"),
        flows=[
            ef.Flow("S", "I", lambda t, y, p: 0.5 * y.S * y.I / 1000),
            ef.Flow("V", "I", lambda t, y, p: leak * 0.5 * y.V * y.I / 1000),
            flow("I", "R", 0.2),
            flow("S", "V", 1e-4),
        ],
        infected=["I"],
        initial={"S": 990, "I": 10},
    )
    with pytest.warns(ef.EpiframeWarning, match=words):
        number = r0(model)
    assert number.reproduction_number == approx(2.5 * leak)
    assert number.initial_reproduction_number == approx(2.5)


def birds(start):
    return ef.Model(
        "birds",
        ["S", "I"],
        flows=[
            ef.Flow(None, "S", lambda t, y, p: 0.005 * y.S * (1 - y.S / 5e4) * (y.S / 800 - 1)),
            ef.Flow("S", "I", lambda t, y, p: 2e-8 * y.S * y.I),
            flow("I", None, 8e-4),
        ],
        infected=["I"],
        initial={"S": start, "I": 10},
    )


def test_the_start_chooses_among_stable_disease_free_states():
    assert r0(birds(1e5)).reproduction_number == approx(1.25)
    with pytest.warns(ef.EpiframeWarning, match="have vanished"):
        assert r0(birds(700)).reproduction_number == 0


def open_population(birth, crowd):
    def total(y):
        return y.S + y.V + y.I

    return ef.Model(
        "open",
        ["S", "V", "I"],
        {"beta": 0.9, "birth": birth},
        flows=[
            ef.Flow(None, "S", lambda t, y, p: p.birth * total(y)),
            ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I / (crowd or total(y))),
            flow("S", "V", 0.01),
            flow("I", "V", 0.2),
            *(flow(name, None, 0.01) for name in "SVI"),
        ],
        infected=["I"],
        initial={"S": 990, "I": 10},
    )


@pytest.mark.parametrize("birth", [0.008, 0.012])
def test_a_population_that_grows_or_dwindles_has_the_r0_of_its_shares(birth):
    number, share = r0(open_population(birth, None)), birth / (birth + 0.01)
    assert number.reproduction_number == approx(0.9 * share / 0.21, rel=1e-8)
    np.testing.assert_allclose(number.elasticity, [1, 1 - share], rtol=1e-4)


def test_an_r0_that_grows_with_the_population_warns():
    with pytest.warns(ef.EpiframeWarning, match="no lasting threshold"):
        number = r0(open_population(0.012, 1000))
    assert approx(1.2) == number.S / number.V
    assert number.reproduction_number == approx(0.9e-3 * number.S / 0.21)


def test_numbers_that_grow_while_their_share_falls_warn():
    model = open_population(0.2, None).with_params(beta=0.3)
    with pytest.warns(ef.EpiframeWarning, match="their share goes the other way"):
        assert r0(model).reproduction_number == approx(0.3 / 1.05 / 0.21)


def test_an_r0_that_is_no_threshold_is_caught():
    """A late loss, which the next-generation matrix takes at its mean, makes infection swing up."""
    model = ef.Model(
        "late",
        ["I"],
        delays={"past": ef.Delay("I", 5)},
        rhs=lambda t, y, p: {"I": 0.5 * y.I - y.past},
        new_infections=lambda t, y, p: {"I": 0.5 * y.I},
        infected=["I"],
        initial={"I": 0.1},
    )
    with pytest.warns(ef.EpiframeWarning, match="R0 is 0.5, but infection grows"):
        r0(model)


def test_quarantine_makes_no_endemic_branch_in_a_closed_epidemic():
    flows = [
        ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
        ef.Flow("S", "Q", lambda t, y, p: 3 * y.S * y.I),
        flow("Q", "S", 0.1),
        flow("I", "R", 0.125),
    ]
    model = ef.Model(
        "siqr",
        list("SQIR"),
        {"beta": 0.3},
        flows=flows,
        infected=["I"],
        initial={"S": 0.99, "I": 0.01},
    )
    edge = threshold(model, "beta", (0.01, 0.5))
    assert (edge.value, edge.direction) == (approx(0.125), "degenerate")
    with pytest.warns(ef.EpiframeWarning, match="no endemic branch exists"):
        diagram = continuation(model, "beta", (0.01, 0.5))
    assert labels(diagram, "beta") == {"transcritical": approx(0.125)}
    np.testing.assert_allclose(diagram.reproduction_number, 8 * diagram.beta)
    np.testing.assert_allclose([diagram.S, diagram.I + 1], 1)
    np.testing.assert_array_equal(diagram.stable, diagram.beta < 0.1249)
    ef.plot(diagram)


def test_a_point_that_is_no_equilibrium_is_dropped(monkeypatch):
    """The search is made to believe in a total that is not conserved."""
    model = ef.Model(
        "decay", ["x", "z"], rhs=lambda t, y, p: {"x": -y.x, "z": y.x - y.z}, initial={"x": 1}
    )
    false_total = np.ones((1, 1, 2)), np.ones(1, bool)
    monkeypatch.setattr(type(model.system.structure), "conserved", lambda *_: Totals(*false_total))
    with pytest.warns(ef.EpiframeWarning) as caught:
        assert equilibria(model).sizes["equilibrium"] == 0
    assert "own rates do not vanish" in str(caught[0].message)


def test_a_misplaced_special_point_is_flagged(monkeypatch):
    settle = Equilibria.settle

    def misplaced(self, point):
        point = settle(self, point)
        return replace(point, u=point.u * np.append(np.ones(len(point.u) - 1), 1.05))

    monkeypatch.setattr(Equilibria, "settle", misplaced)
    with pytest.warns(ef.EpiframeWarning, match="eigenvalues do not show"):
        diagram = continuation(ef.model("seirs"), "beta", (0.1, 0.5))
    assert not diagram.converged[diagram.bifurcation != ""].any()


@pytest.mark.parametrize(("hosts", "number"), [(100, 0), (300, 2)])
def test_r0_with_an_allee_effect_is_that_of_where_the_hosts_are_heading(hosts, number, recwarn):
    def births(t, y, p):
        n = y.S + y.I
        return 0.2 * n * (n / 200 - 1) * (1 - n / 1000)

    infection = ef.Flow("S", "I", lambda t, y, p: 0.001 * y.S * y.I)
    model = ef.Model(
        "allee",
        ["S", "I"],
        flows=[ef.Flow(None, "S", births), infection, flow("I", None, 0.5)],
        infected=["I"],
        initial={"S": hosts, "I": 1},
    )
    assert r0(model).reproduction_number == approx(number)
    assert any("have vanished" in str(w.message) for w in recwarn) == (number == 0)
