"""A store is resumed, refused if it was made for something else, and readable in every release."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import epiframe as ef

# A released format. Never write this store again, nor change the calls that made it.
RELEASED = Path(__file__).parents[1] / "fixtures" / "sweep1"
RATES, STARTS, TIME = [0.1, 0.2, 0.3], [1.0, 2.0], [0.0, 1.0, 2.0]


def decay(loss=lambda t, y, p: p.k * y.x, **changes):
    arguments = {
        "params": {"k": 0.5, "supply": 0.25},
        "flows": [
            ef.Flow(None, "x", lambda t, y, p: 2.0 * p.supply),
            ef.Flow("x", None, loss, name="loss"),
        ],
        "initial": {"x": 1.0},
    }
    return ef.Model("decay", ["x"], **arguments | changes)


def exact(ds):
    return 0.5 / ds.k + (ds.initial_x - 0.5 / ds.k) * np.exp(-ds.k * ds.time)


def run(store, **changes):
    call = {
        "name": "simulate",
        "model": decay(),
        "over": {"k": RATES, "initial_x": STARTS},
        "time": TIME,
        "chunk_size": 2,
    }
    return ef.sweep(**call | changes, store=store, progress=False)


def scaled(model, by):
    return xr.Dataset({"value": by(model.params["k"]), "word": "größer"})


def run_with_function(store, by=lambda k: round(3 * k, ndigits=6)):
    return ef.sweep(scaled, decay(), {"k": RATES}, by=by, store=store, progress=False)


def files(store):
    """Each file's content, and what shows whether it has been written again."""
    return {
        p.name: (p.read_bytes(), p.stat().st_ino, p.stat().st_mtime_ns) for p in store.iterdir()
    }


def rewritten(store, before):
    return sorted(name for name, now in files(store).items() if now != before.get(name))


def edit_manifest(store, change):
    manifest = json.loads((store / "sweep.json").read_text())
    change(manifest)
    (store / "sweep.json").write_text(json.dumps(manifest))


@pytest.fixture
def store(tmp_path):
    run(tmp_path / "store")
    return tmp_path / "store"


@pytest.fixture
def released(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "released"))


def test_an_equal_call_computes_nothing(store):
    before = files(store)
    over = {"k": np.array(RATES), "initial_x": (1, 2)}
    again = run(
        store, model=decay(lambda t, y, p: y.x * p.k), over=over, time=range(3), chunk_size=5
    )
    assert files(store) == before
    xr.testing.assert_identical(again, ef.load(store))


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"loss", b"lost", 1)),
        lambda path: shutil.copy(path.with_name("chunk-00000000.nc"), path),
    ],
    ids=["missing", "empty", "truncated", "altered", "misplaced"],
)
def test_only_a_damaged_chunk_is_computed_again(store, damage):
    expected = ef.load(store).compute()
    damage(store / "chunk-00000001.nc")
    with pytest.raises(ef.EpiframeError, match="1 of 3 chunks are missing or damaged"):
        ef.load(store)
    before = files(store)
    xr.testing.assert_identical(run(store).compute(), expected)
    assert rewritten(store, before) == ["chunk-00000001.nc"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": decay().with_params(supply=0.3)}, "parameter supply was 0.25 and is now 0.3"),
        ({"model": decay().with_initial(x=3)}, "start of x"),
        ({"model": decay(lambda t, y, p: p.k * y.x**2)}, "equations differ"),
        ({"model": decay(lambda t, y, p: 1.000001 * p.k * y.x)}, "equations differ"),
        ({"model": decay(lambda t, y, p: jnp.where(abs(t - 1.5) < 0.01, 0, p.k * y.x))}, "equat"),
        ({"model": decay(time_unit="year")}, "time_unit"),
        ({"over": {"k": [0.1, 0.2, 0.4], "initial_x": STARTS}}, "values of k"),
        ({"over": {"initial_x": STARTS, "k": RATES}}, "in that order"),
        ({"time": [0, 1, 3]}, "option time"),
        ({"rtol": 1e-4}, "option rtol"),
        ({"keep": "x"}, "`keep`"),
    ],
)
def test_another_sweep_is_refused_and_the_store_left_alone(store, changes, message):
    (store / "chunk-00000001.nc").unlink()
    before = files(store)
    with pytest.raises(ef.InputError, match=f"made for another sweep.*{message}"):
        run(store, **changes)
    assert files(store) == before


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda k: k + 2, lambda k: k * 2),
        (lambda k: np.array(k).clip(min=0.2), lambda k: np.array(k).clip(max=0.2)),
        tuple(map(lambda factor: lambda k: factor * k, (2, 3))),
    ],
    ids=["operator", "keyword", "closure"],
)
def test_another_function_as_an_option_is_refused(tmp_path, first, second):
    run_with_function(tmp_path, first)
    with pytest.raises(ef.InputError, match="option by differs"):
        run_with_function(tmp_path, second)


def test_an_edited_analysis_is_refused(tmp_path):
    first, second = (lambda model: xr.Dataset({"a": 1.0}), lambda model: xr.Dataset({"a": 2.0}))
    ef.sweep(first, decay(), {"k": RATES}, store=tmp_path, progress=False)
    with pytest.raises(ef.InputError, match="code of the analysis"):
        ef.sweep(second, decay(), {"k": RATES}, store=tmp_path, progress=False)


def test_a_file_as_an_option_stands_for_its_content(tmp_path):
    def read(model, data):
        return xr.Dataset({"a": float(Path(data).read_text())})

    options = {"data": str(tmp_path / "a.csv"), "store": tmp_path / "store", "progress": False}
    (tmp_path / "a.csv").write_text("1")
    ef.sweep(read, decay(), {"k": RATES}, **options)
    (tmp_path / "a.csv").write_text("2")
    with pytest.raises(ef.InputError, match="option data differs"):
        ef.sweep(read, decay(), {"k": RATES}, **options)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("...")
    with pytest.raises(ef.InputError, match=r"thesis\.tex"):
        run(tmp_path)
    assert list(files(tmp_path)) == ["thesis.tex"]


def test_a_newer_or_damaged_manifest_is_explained(store):
    edit_manifest(store, lambda manifest: manifest.update(version=99))
    with pytest.raises(ef.EpiframeError, match=r"version 99.*Upgrade"):
        run(store)
    (store / "sweep.json").write_text("{")
    with pytest.raises(ef.EpiframeError, match=r"sweep\.json is damaged"):
        ef.load(store)


def test_the_released_stores_open_whole():
    ds = ef.load(RELEASED / "simulate")
    assert ds.x.dims == ("k", "initial_x", "time") and (ds.status == "ok").all()
    assert (ds.k.values.tolist(), ds.initial_x.values.tolist()) == (RATES, STARTS)
    xr.testing.assert_allclose(ds.x, exact(ds).assign_coords(status=ds.status), rtol=1e-7)
    np.testing.assert_allclose(
        ds.x + ds.cumulative_loss - 0.5 * ds.time - ds.initial_x, 0, atol=1e-9
    )
    assert json.loads(ds.attrs["parameters"]) == {"k": 0.5, "supply": 0.25}
    assert ef.load(RELEASED / "function").word.values.tolist() == ["größer"] * 3


def test_a_released_chunk_opens_in_plain_xarray():
    with xr.open_dataset(RELEASED / "simulate" / "chunk-00000002.nc") as chunk:
        np.testing.assert_allclose(chunk.x, exact(chunk), rtol=1e-7)
        assert (chunk.status == "ok").all()


def upgrade(manifest):
    """Make a store look as it would after JAX and Python had been upgraded."""
    identity = manifest["identity"]
    identity["versions"]["jax"] = "0.0.1"
    identity["constants"] = "as an earlier JAX wrote them"
    for name, values in identity["equations"].items():
        identity["equations"][name] = [value * (1 + 1e-12) for value in values]
    for function in filter(None, [identity["code"], identity["options"].get("by")]):
        function.update(python="cpython-3.0", bytecode="as an earlier Python compiled it")


@pytest.mark.filterwarnings("ignore:The store was begun with other versions")
@pytest.mark.parametrize("change", [lambda manifest: None, upgrade], ids=["as is", "upgraded"])
@pytest.mark.parametrize(("name", "resume"), [("simulate", run), ("function", run_with_function)])
def test_the_released_stores_resume(released, name, resume, change):
    store = released / name
    edit_manifest(store, change)
    (store / "chunk-00000001.nc").unlink()
    before = files(store)
    xr.testing.assert_allclose(resume(store).compute(), ef.load(RELEASED / name), rtol=1e-7)
    assert rewritten(store, before) == ["chunk-00000001.nc"]


def test_after_an_upgrade_other_equations_and_functions_are_still_refused(released):
    for name in ("simulate", "function"):
        edit_manifest(released / name, upgrade)
    with pytest.raises(ef.InputError, match="equations differ"):
        run(released / "simulate", model=decay(lambda t, y, p: 1.001 * p.k * y.x))
    with pytest.raises(ef.InputError, match="option by differs"):
        run_with_function(released / "function", lambda k: round(4 * k, ndigits=6))


@pytest.mark.parametrize("kind", [float, bool])
def test_a_table_in_another_order_is_another_model(tmp_path, kind):
    def run(end):
        days = np.arange(365)
        closed = jnp.asarray(((days >= 70) & (days < end)).astype(kind))
        model = ef.model("sir", beta=lambda t: 0.5 - 0.4 * closed[t.astype(int)])
        return ef.sweep("simulate", model, {"gamma": [0.1]}, time=[0, 1], store=tmp_path / "s")

    run(100)
    run(100)
    with pytest.raises(ef.InputError, match="another sweep"):
        run(101)


def test_a_setting_on_a_class_is_part_of_the_code(tmp_path):
    class Config:
        value = 1

    def analysis(model):
        return xr.Dataset({"x": Config.value})

    ef.sweep(analysis, ef.model("sir"), {"gamma": [0.1]}, store=tmp_path / "s")
    Config.value = 2
    with pytest.raises(ef.InputError, match="a variable that it reads"):
        ef.sweep(analysis, ef.model("sir"), {"gamma": [0.1]}, store=tmp_path / "s")
