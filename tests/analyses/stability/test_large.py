"""Models of many states: the sparse methods against plain linear algebra and the dense methods."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe_bifurcation import _continuation
from epiframe_stability import _equilibria, _r0
from epiframe_stability._large._spectrum import spectrum


def ring(count, waning=1 / 300):
    """SEIRS in head counts, with the start's first cases in one patch."""
    beta, size = np.random.default_rng(0).uniform([0.3, 1e3], [0.6, 1e6], (count, 2)).T

    def infection(t, y, p):
        share = y.I / p.N
        near = 0.8 * share + 0.1 * (jnp.roll(share, 1) + jnp.roll(share, -1))
        return p.q * p.beta * y.S * near

    flows = [("S", "E", infection), ("E", "I", "sigma*E"), ("I", "R", "gamma*I")]
    flows += [("R", "S", f"{waning}*R")] * bool(waning)
    first = np.eye(count)[0]
    return ef.Model(
        "ring",
        dict.fromkeys("SEIR", ef.State(dims="patch")),
        {"q": 1, "sigma": 1 / 3, "gamma": 0.2, "beta": beta, "N": size},
        flows=[ef.Flow(*flow) for flow in flows],
        infected=["E", "I"],
        coords={"patch": range(count)},
        initial=lambda p: {"S": p.N - first, "I": first},
    )


def contact(model):
    count = len(model.params["beta"])
    near = 0.8 * np.eye(count) + 0.1 * sum(np.roll(np.eye(count), k, 1) for k in (1, -1))
    return model.params["beta"][:, None] * near


@pytest.mark.parametrize("waning", [1 / 300, 0])
def test_r0_and_its_elasticities(waning):
    model = ring(150, waning)
    ds = ef.analyse("r0", model)
    values, right = np.linalg.eig(contact(model) / 0.2)
    top = values.real.argmax()
    assert ds.reproduction_number == pytest.approx(values[top].real, rel=1e-12)
    shares = (np.linalg.inv(right)[top] * right[:, top]).real
    np.testing.assert_allclose(ds.elasticity, np.r_[1, 0, -1, shares, np.zeros(150)], atol=1e-9)
    np.testing.assert_allclose(ds.S, model.params["N"], 1e-12)
    assert abs(np.linalg.eigvals(ds.next_generation)).max() == pytest.approx(values[top].real)


def test_both_equilibria_with_only_the_rightmost_eigenvalues(monkeypatch):
    monkeypatch.setattr("epiframe_stability._large._tables._MOST_DENSE", 50)
    model = ring(150).with_params(q=0.38)
    ds = ef.analyse("equilibria", model)
    assert ds.attrs["eigenvalues"] == "rightmost only"
    assert ds.stable.values.tolist() == [False, True]
    S, E, I, R = (ds[name].values[1] / model.params["N"] for name in "SEIR")
    matrix = 0.38 * contact(model)
    assert 0 < I.min() < 1e-6 * I.max()
    np.testing.assert_allclose([S * (matrix @ I), E / 3, R / 300], [0.2 * I] * 3, 1e-9)
    force, one = np.diag(matrix @ I), np.eye(150)
    jacobian = np.block(
        [
            [-force - one / 3, S[:, None] * matrix - force, -force],
            [one / 3, -0.2 * one, 0 * one],
            [0 * one, 0.2 * one, -one / 300],
        ]
    )
    assert ds.eigenvalue_real[1, 0] == pytest.approx(np.linalg.eigvals(jacobian).real.max(), 1e-7)


def test_the_endemic_branch_stays_positive_through_each_patchs_own_threshold():
    model = ring(80)
    ds = ef.analyse("continuation", model, param="q", bounds=(0.3, 0.5))
    special = ds.isel(point=ds.bifurcation != "")
    assert special.bifurcation.values.tolist() == ["transcritical"]
    assert special.q == pytest.approx(0.2 / abs(np.linalg.eigvals(contact(model))).max(), 1e-9)
    endemic = ds.isel(point=ds.branch == 1).isel(point=slice(1, None))
    assert ds.branch.max() == 1 and endemic.q[-1] == 0.5
    assert endemic.stable.all() and (endemic.I > 0).all()


@pytest.mark.parametrize("frequency", [1e-4, 0.03, 5])
def test_a_barely_unstable_pair_is_found_among_hundreds(frequency):
    random = np.random.default_rng(0)
    turns = np.r_[frequency, 10 ** random.uniform(-4, 1, 199)]
    growth = np.r_[1e-3, -random.uniform(0.1, 3, 199)] * turns
    matrix = sparse.block_diag([[[g, w], [-w, g]] for g, w in zip(growth, turns, strict=True)])
    matrix = sparse.csr_array(matrix + 1e-9 * np.roll(np.eye(400), 2, 1))
    found = spectrum(matrix, 50, 1)
    assert found.converged and not found.complete
    assert found.values[0] == pytest.approx(frequency * (1e-3 + 1j), 1e-6)


def two_strains():
    flows = [
        (None, "S", "mu*N"),
        ("S", "A", "a*S*A/N"),
        ("S", "B", "b*S*B/N"),
        ("A", "B", "0.3*A*B/N"),
    ]
    flows += [
        ("S", None, "mu*S"),
        ("A", None, "0.1*A"),
        ("B", None, "0.4*B"),
        (None, "C", "a*S*A/N"),
    ]
    params = {"a": 0.8, "b": 0.45, "mu": 0.1, "N": 1e5}
    flows = [ef.Flow(*flow) for flow in flows]
    return ef.Model(
        "m", [*"SABC"], params, flows=flows, infected=[*"AB"], initial={"S": 9e4, "A": 1}
    )


def clinic():
    flows = [ef.Flow(None, "I", "beta*(1 - I)*I"), ef.Flow("I", None, "0.1*I + 0.2*I/(1 + 20*I)")]
    return ef.Model(
        "m",
        {"I": ef.State(bounds=(0, 1)), "H": ef.State()},
        {"beta": 0.25},
        flows=[*flows, ef.Flow(None, "H", "1"), ef.Flow("H", None, "H")],
        infected=["I"],
        initial={"I": 0.05, "H": 1},
    )


def oscillating():
    rhs = {"I": "beta*I^2*(1 - I - R) - I", "R": "I - 0.2*R"}
    return ef.Model(
        "m",
        dict.fromkeys("IR", ef.State(bounds=(0, 1))),
        {"beta": 60},
        rhs=rhs,
        infected=["I"],
        initial={"I": 0.1},
    )


CASES = {
    "backward": (clinic, "beta", (0.1, 0.4)),
    "two strains": (two_strains, "a", (0.05, 2)),
    "Hopf": (oscillating, "beta", (10, 60)),
}


@pytest.mark.filterwarnings("ignore:.*(may be more|may be missing)")
@pytest.mark.parametrize(("make", "param", "bounds"), CASES.values(), ids=CASES)
def test_small_models_get_the_dense_answers(make, param, bounds, monkeypatch):
    model = make()

    def answers():
        diagram = ef.analyse("continuation", model, param=param, bounds=bounds)
        special = diagram.isel(point=diagram.bifurcation != "").sortby(param)
        found = [special[[param, "bifurcation", "frequency", "lyapunov_coefficient"]]]
        found += [ef.analyse("equilibria", model).drop_vars(["hurwitz", "order", "residual"])]
        return found + [ef.analyse("r0", model) for _ in model.system.structure.flows[:1]]

    dense = answers()
    for module, name in (
        (_r0, "_MOST_DENSE"),
        (_equilibria, "_MOST_DENSE"),
        (_continuation, "MOST_DENSE"),
        (_continuation, "MOST_THOROUGH"),
    ):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr("epiframe_stability._large._choice._MOST_DENSE", 0)
    assert dense[0].sizes["point"] > 1
    for wanted, found in zip(dense, answers(), strict=True):
        for name, values in wanted.data_vars.items():
            if values.dtype.kind == "f":
                np.testing.assert_allclose(found[name], values, 1e-6, 1e-10, err_msg=name)
            else:
                np.testing.assert_array_equal(found[name], values, name)


def test_what_is_too_irregular_and_too_large_is_refused():
    with pytest.raises(ef.ComputeError, match=r"conserved total.*1,000 states"):
        ef.analyse("equilibria", ring(300, waning=0))


@pytest.mark.parametrize("count", [6, 40])
def test_a_stiff_ring_is_left_to_backward_differences(count):
    model = ring(count).with_params(sigma=1e5)
    ds = ef.simulate(model, np.linspace(0, 60, 7))
    assert "tsit5, bdf" in ds.attrs["options"]
    matrix, size = contact(model), model.params["N"]

    def rates(t, y):
        S, E, I, R = y.reshape(4, -1)
        new = S * (matrix @ (I / size))
        return np.r_[R / 300 - new, new - 1e5 * E, 1e5 * E - 0.2 * I, 0.2 * I - R / 300]

    wanted = solve_ivp(rates, (0, 60), model.start(), "LSODA", ds.time, rtol=1e-12, atol=1e-18).y
    np.testing.assert_allclose(ds.I.T, wanted.reshape(4, count, -1)[2], 1e-7, 1e-12)


def line_of_patches(count, down, up):
    """Its contact matrix is tridiagonal, so the radius is known, and far from normal."""
    contacts = 0.3 * np.eye(count) + down * np.eye(count, k=-1) + up * np.eye(count, k=1)
    model = ef.Model(
        "line",
        {"I": ef.State(dims="patch", bounds=(0, 1))},
        {"q": 1.1},
        flows=[
            ef.Flow(None, "I", lambda t, y, p: p.q * (1 - y.I) * (contacts @ y.I)),
            ef.Flow("I", None, "I"),
        ],
        infected=["I"],
        coords={"patch": range(count)},
        initial={"I": 0.01},
    )
    return model, 0.3 + 2 * np.sqrt(down * up) * np.cos(np.pi / (count + 1))


@pytest.mark.filterwarnings("ignore:R0 is a repeated")  # The dense elasticities give up.
@pytest.mark.parametrize("count", [50, 300])
def test_contact_that_runs_mostly_one_way(count):
    model, radius = line_of_patches(count, 2, 0.02)
    found = ef.analyse("r0", model)
    assert found.reproduction_number == pytest.approx(1.1 * radius, 1e-9)
    assert count == 50 or found.elasticity.item() == pytest.approx(1, 1e-6)
    rest = ef.analyse("equilibria", model)
    assert rest.eigenvalue_real[0, 0] == pytest.approx(1.1 * radius - 1, 1e-8)


def test_a_one_way_chain_has_the_r0_of_one_patch():
    with pytest.warns(ef.EpiframeWarning, match="repeated eigenvalue"):
        found = ef.analyse("r0", line_of_patches(200, 2, 0)[0])
    assert found.reproduction_number == pytest.approx(0.33, 1e-12)


def test_the_state_without_infection_is_found_though_none_is_declared():
    def rates(t, y, p):
        spread = {n: 1e3 * (jnp.roll(y[n], 1) + jnp.roll(y[n], -1) - 2 * y[n]) for n in "SI"}
        new = 150 * y.S * y.I**2
        return {"S": 0.1 * (1 - y.S - y.I) - new + spread["S"], "I": new - y.I + spread["I"]}

    states = dict.fromkeys("SI", ef.State(dims="patch"))
    start = {"S": 0.9, "I": 0.1}
    model = ef.Model("m", states, rhs=rates, coords={"patch": range(70)}, initial=start)
    with pytest.warns(ef.EpiframeWarning, match="there may be more"):
        assert (ef.analyse("equilibria", model).I == 0).all("patch").sum() == 1
