"""Models in TOML and in results, and the diagram of a model."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import epiframe as ef
from epiframe._cli import main
from epiframe._plugins._registry import everything

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model_format1.toml"


def values(model):
    """All of a model's functions at one point."""
    system = model.system
    y = np.linspace(0.2, 0.9, system.states.size)
    theta = np.nan_to_num(model.theta)
    point = 1.3, y, theta, np.full(system.delays.size, 0.4)

    @jax.jit
    def functions():
        parts = [system.rhs, system.new_infections, system.flow_rates, system.output_values]
        found = [f(*point) for f in parts] + [system.sources(*point[:3]), *system.lags(theta)]
        for k in range(len(system.events)):
            found += [*system.events.effect(k, *point), system.events.conditions(*point)]
        return jnp.concatenate([*found, model.start(theta * 1.1)])

    return np.asarray(functions())


def written(model, folder):
    ef.write_model(model, folder / "model.toml")
    return ef.read_model(folder / "model.toml")


def test_format_1_opens_however_it_was_saved(tmp_path):
    model = ef.read_model(FIXTURE)
    assert model.initial["S"].tolist() == [99, 299]
    rates = model.system.rhs(2.0, [50, 100, 10, 30, 0], model.theta, [4.0])
    np.testing.assert_allclose(rates, [-8, -12, 8 - 7.14, 12 - 21.42, 1])
    text = FIXTURE.read_text(encoding="utf-8")
    for encoding, end in itertools.product(["utf-8-sig", "utf-16"], ["\r\n", "\r"]):
        (tmp_path / "saved.TOML").write_bytes(text.replace("\n", end).encode(encoding))
        assert ef.read_model(tmp_path / "saved.TOML").system == model.system
    again = written(model, tmp_path)
    assert (again.system, str(again)) == (model.system, str(model))


@pytest.mark.parametrize("name", sorted(everything("model")))
def test_a_built_in_model_is_written_and_read(name, tmp_path):
    model = ef.model(name)
    np.testing.assert_allclose(values(written(model, tmp_path)), values(model), rtol=1e-14)


MATRIX = np.arange(9.0).reshape(3, 3) / 7
FUNCTIONS = {
    "signs": lambda t, y, p: -(y.x - (p.a - t)) / -(p.a / (y.x * 3)) - (-2.0) ** 2 * (-y.x) ** -3,
    "switches": lambda t, y, p: jnp.where(
        ~(y.x > 1) & (t % 2 < 1.5) | (t < 0), jnp.clip(y.x, 0, p.a), t // 2
    ),
    "library": lambda t, y, p: (
        jnp.interp(t, np.arange(3.0), y.v) + jax.nn.sigmoid(y.x) + jnp.log10(p.a) + jnp.round(t)
    ),
    "elements": lambda t, y, p: y.v[-1] + y.v_b + y.v[::2].sum() + (y.v > 0.5).sum() + y.v.max(),
    "products": lambda t, y, p: jnp.einsum("ij,i,j->j", MATRIX, y.v, y.v) + (MATRIX * y.v).T @ y.v,
    "moves": lambda t, y, p: (
        jnp.roll(y.v, 1) + y.v[::-1] + y.v[np.array([2, 0, 0])] + y.v.at[1].set(y.x)
    ),
    "joins": lambda t, y, p: (
        jnp.array([y.x, 1, t])
        + jnp.append(jnp.diff(y.v), 0)
        + jnp.outer(y.v, y.v).mean(0)
        + y.v.cumsum()
    ),
}


def test_python_functions_become_text_with_the_same_values(tmp_path):
    model = ef.Model(
        "functions",
        {"x": ef.State(volume=lambda p: 2 * p.a), "v": ef.State(dims="k"), "odd name": ef.State()},
        {"a": 0.7, "b": 1, "c": 2, "t": ef.Param([1, 2, 3], "k")},
        coords={"k": ["a", "b", "c"]},
        flows=[ef.Flow("v", "odd name", lambda t, y, p: p.t * p.b * p.c * y.past * y["odd name"])],
        delays={"past": ef.Delay(lambda t, y, p: y.x**2, lambda p: p.a / 3, decay=lambda p: -p.a)},
        events=[ef.Event({"v_a": lambda t, y, p: y.x * p.a}, when=lambda t, y, p: (y.v > t).any())],
        outputs=FUNCTIONS,
        initial=lambda p: {"v": p.t / p.a, "x": 1},
    ).with_params(b=lambda t, y, p: p.b / (1 + y.x), c=lambda t: jnp.cos(t))
    np.testing.assert_allclose(values(written(model, tmp_path)), values(model), rtol=1e-14)


def test_a_result_gives_its_model_back(tmp_path):
    rates = [0.5]
    model = ef.Model(
        "plain",
        ["S", "I"],
        {"gamma": 0.2, "N": 100, "q": 1},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: rates[0] * p.q * y.S * y.I / p.N, name="new"),
            ef.Flow("I", None, lambda t, y, p: p.gamma * y.I),
        ],
        initial=lambda p: {"S": p.N - 1, "I": 1},
    ).with_params(q=ef.Schedule({"2024-01-01": 1, np.datetime64("2024-01-10"): 0.5}))
    rates[0] = 99  # The model has the value that it was built with.
    days = ["2024-01-01", "2024-02-01"]
    batch = ef.simulate(model, days, over={"N": [100, 500]})
    ef.save(batch, tmp_path / "run.nc")
    again = ef.read_model(tmp_path / "run.nc")
    xr.testing.assert_allclose(ef.simulate(again, days, over={"N": [100, 500]}), batch, rtol=1e-12)
    assert ef.read_model(batch.sel(N=500)).initial == {"S": 499, "I": 1}


def test_a_function_that_has_no_text_is_named(tmp_path):
    looped = ef.Flow(
        "x", None, lambda t, y, p: jax.lax.fori_loop(0, 2, lambda _, x: x * x, y.x), "loss"
    )
    model = ef.Model("loop", ["x"], flows=[looped], initial={"x": 0.5})
    message = "rate of the flow 'loss' from x to outside cannot be written as text. It has a loop"
    with pytest.raises(ef.InputError, match=message):
        ef.write_model(model, tmp_path / "loop.toml")
    with pytest.raises(ef.InputError, match=message):
        ef.read_model(ef.simulate(model, [0, 1]))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('states = ["x"]\nflow = []', "Did you mean 'flows'"),
        ('states = ["x"]\nflows = [{ from = "x", rate = "x" }]', r"key in flows\[0\] 'from'"),
        ('states = ["x"]\nflows = [{ source = "x" }]', "has no `rate`"),
        ('states = ["x"]\nrhs = { x = "k" }\nparams.k = { valeu = 1 }', "Did you mean 'value'"),
        (
            'states = ["x"]\nrhs = { x = "k" }\nparams.k = { schedule = [0, 1] }',
            "list of .time, value.",
        ),
        ("states = [x]", "not TOML.*line 1"),
        ("epiframe_format = 2", "Upgrade"),
        ("", "no `states`"),
    ],
)
def test_a_slip_in_a_file_is_named(text, message, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(ef.InputError, match=f"m.toml.*{message}"):
        ef.read_model(tmp_path / "m.toml")


def test_a_plugin_offers_a_format_and_the_command_line_takes_it(install_plugin, tmp_path, capsys):
    source = """
        import epiframe as ef

        def read(path):
            return {"name": "theirs", "states": ["x"], "rhs": {"x": path.read_text()}}

        @ef.hookimpl
        def epiframe_formats():
            return {"one_line": ef.Format([".rate"], read)}
    """
    install_plugin("their_format", source)
    (tmp_path / "m.rate").write_text("1 - x^2")
    assert main(["describe", str(tmp_path / "m.rate")]) == 0
    assert "x'  = 1 - x^2" in capsys.readouterr().out


def test_a_diagram_of_a_dozen_states_covers_nothing(tmp_path, open_page):
    names = [f"{state}{age}" for age in "123" for state in "SEIR"]
    flows = [ef.Flow(a + k, b + k, f"beta*{a}{k}") for k in "123" for a, b in ("SE", "EI", "IR")]
    flows += [
        ef.Flow(a, b, f"mu*{a}") for a, b in zip(names, [*names[4:], *[None] * 4], strict=True)
    ]
    flows += [ef.Flow(None, "S1", "mu*(" + " + ".join(names) + ")")]
    figure = ef.plot(
        ef.Model("ages", names, {"beta": 1, "mu": 1}, flows=flows), tmp_path / "m.html"
    )
    arrows, _, boxes, titles, rates, notes = figure
    assert (len(arrows.split()), list(titles["Label"])) == (len(flows), names)
    assert {"β·S1", "μ·R3", "(1)"} <= set(rates["Label"])
    assert notes["Label"][0].startswith("(1)  μ·(S1 + E1")
    texts = [(x - 3 * len(s), y - 6, x + 3 * len(s), y + 6) for x, y, s in rates.dframe().values]
    for a, b in itertools.combinations([*boxes.array()[:, :4], *texts], 2):
        assert a[2] < b[0] or b[2] < a[0] or a[3] < b[1] or b[3] < a[1]
    assert open_page(tmp_path / "m.html").problems == []


@pytest.mark.parametrize(
    "function",
    [
        lambda c: jax.lax.cumsum(c, axis=1, reverse=True),
        lambda c: jax.lax.cumsum(c, axis=0, reverse=True),
        lambda c: c.ravel(order="F").reshape(2, 2),
    ],
)
def test_the_options_of_an_operation_are_written(function, tmp_path):
    model = ef.Model(
        "m",
        ["x"],
        {"C": [[1, 2], [3, 5]]},
        rhs=lambda t, y, p: {"x": function(p.C)[0] @ jnp.array([1, 10]) * y.x},
    )
    np.testing.assert_allclose(values(written(model, tmp_path)), values(model))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('params = {b = {schedule = [[0, 1], [4, 2]], linear = "false"}}', "true or false"),
        ('events = [{changes = {I = 0}, when = "I > 0", at_start = "false"}]', "true or false"),
        ('[params]\nb = 1\ninfected = ["I"]', "under .params."),
    ],
)
def test_slips_that_toml_allows_are_refused(text, message, tmp_path):
    (tmp_path / "m.toml").write_text(f'states = ["I"]\nrhs = {{I = "-I"}}\n{text}')
    with pytest.raises(ef.InputError, match=message):
        ef.read_model(tmp_path / "m.toml")


def test_a_batch_cut_to_one_run_gives_its_model_or_warns():
    runs = ef.simulate(ef.model("sir"), [0, 5], over={"beta": [0.3, 0.9]})
    assert ef.read_model(runs.isel(beta=[1])).params["beta"] == 0.9
    with pytest.warns(ef.EpiframeWarning, match="drop=True"):
        ef.read_model(runs.isel(beta=1, drop=True))
