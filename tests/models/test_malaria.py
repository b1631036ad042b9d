"""The malaria models against reference values and against their equations written out as sums."""

import jax
import numpy as np
import pytest

import epiframe as ef

MOST_REPELLENT = {1: [0.15, 0.3], 2: [0.39, 0.12], 3: [0.35, 0.3]}


def rates(model):
    return jax.jit(lambda y: model.system.rhs(0.0, y, model.theta))


def reproduction_number(model):
    return ef.analyse("r0", model).reproduction_number.item()


@pytest.mark.parametrize(
    ("scenario", "changes", "without", "with_most", "endemic"),
    [
        (
            1,
            {},
            1.1579502660,
            1.0127237421,
            (0.0125219532, 0.021433456, 0.0034681567, 0.0048762596),
        ),
        (1, {"stay": 1}, 1.1820812287, 1.0260465065, (0, 0.0409992578, 0, 0.0095171398)),
        (
            2,
            {},
            1.3907475574,
            1.3283904034,
            (0.0328004774, 0.3681036566, 0.0207560679, 0.1063741153),
        ),
        (
            3,
            {},
            1.1929761327,
            1.0527222104,
            (0.0660086093, 0.0657642651, 0.0213372761, 0.0400602822),
        ),
        (
            3,
            {"stay_B": 0.97},
            1.3731905332,
            1.1921785154,
            (0.265232731, 0.0753818766, 0.072353419, 0.0471123263),
        ),
    ],
)
def test_scenarios_give_their_thresholds_and_endemic_states(
    scenario, changes, without, with_most, endemic
):
    model = ef.model("ross_macdonald", scenario=scenario, **changes)
    assert reproduction_number(model) == pytest.approx(without, rel=1e-9)
    model = model.with_params(repellent=MOST_REPELLENT[scenario])
    assert reproduction_number(model) == pytest.approx(with_most, rel=1e-9)
    steady = ef.analyse("equilibria", model)
    (found,) = np.c_[steady.humans, steady.mosquitoes][steady.stable]
    np.testing.assert_allclose(found, endemic, rtol=1e-7, atol=1e-12)


def test_two_years_with_the_most_repellent():
    model = ef.model("ross_macdonald", repellent=MOST_REPELLENT[1])
    end = ef.simulate(model, [0, 730], rtol=1e-10).isel(time=-1)
    assert list(end.patch.values) == ["A", "B"]
    np.testing.assert_allclose(end.humans, [0.0234277321, 0.0393958755], rtol=1e-7)
    np.testing.assert_allclose(end.mosquitoes, [0.0065244551, 0.0090301097], rtol=1e-7)


def test_many_patches_follow_the_sums():
    rng, n = np.random.default_rng(1), 5
    a, mu, gamma, u, stay, x, y = rng.uniform(0.05, 0.9, (7, n))
    M, N = rng.uniform(1e3, 1e4, (2, n))
    away = rng.uniform(0, 3, (n, n))
    model = ef.model("ross_macdonald", patches=n, biting=a, mosquito_death=mu, recovery=gamma)
    model = model.with_params(repellent=u, stay=stay, mosquito_count=M, residents=N, away=away)

    p = np.diag(stay)
    for i, j in np.argwhere(~np.eye(n, dtype=bool)):
        p[i, j] = (1 - stay[i]) * away[i, j] / (away[i].sum() - away[i, i])
    H, w = [sum(p[i, j] * N[i] for i in range(n)) for j in range(n)], 1 - 0.44 * u
    dx, dy = -gamma * x, -mu * y
    for i, j in np.ndindex(n, n):
        dx[i] += (1 - x[i]) * w[i] * 0.5 * p[i, j] * np.exp(-mu[j] * 10) * a[j] * M[j] * y[j] / H[j]
        dy[j] += (1 - y[j]) * 0.1 * a[j] * p[i, j] * N[i] * w[i] * x[i] / H[j]
    np.testing.assert_allclose(rates(model)(np.r_[x, y]), np.r_[dx, dy], rtol=1e-12)


def test_one_patch_without_incubation_is_ross():
    ross = ef.model("ross", repellent=0.2)
    shared = {name: value for name, value in ross.params.items() if name != "insecticide"}
    patch = ef.model("ross_macdonald", patches=["town"], incubation=0, **shared)
    state = np.array([0.3, 0.1])
    np.testing.assert_allclose(rates(patch)(state), rates(ross)(state), rtol=1e-13)


def test_a_patch_with_nobody_in_it_infects_no_mosquito():
    model = ef.model("ross_macdonald", stay=[1, 0])
    assert rates(model)(np.full(4, 0.1))[3] == pytest.approx(-0.1 / 15)


def test_ross():
    model = ef.model("ross")
    assert reproduction_number(model) == pytest.approx(1.4198591479, rel=1e-9)
    edge = ef.analyse("threshold", model, param="mosquito_count", bounds=(0, 1e6))
    assert edge.value == pytest.approx(99206.349206, rel=1e-9)
    # Insecticide that doubles the death rate halves the square of R0.
    halved = reproduction_number(model.with_params(insecticide=0.1)) ** 2
    assert halved == pytest.approx(1.4198591479**2 / 2)
    end = ef.analyse("equilibria", model).isel(equilibrium=1)
    np.testing.assert_allclose(
        [end.humans, end.mosquitoes], [0.4756554307, 0.0539965986], rtol=1e-7
    )


def test_labels_go_on_past_z():
    labels = ef.model("ross_macdonald", patches=28).coords["patch"]
    assert list(labels[[0, 25, 26, 27]]) == ["A", "Z", "AA", "AB"]


@pytest.mark.parametrize(
    "options", [{"patches": 0}, {"patches": 2.5}, {"patches": "AB"}, {"scenario": 4}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ef.InputError, match=f"{next(iter(options))} must be"):
        ef.model("ross_macdonald", **options)
