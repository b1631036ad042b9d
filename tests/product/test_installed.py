"""A plugin author's work: with the wheel in another environment, outside the checkout."""

import os
import re
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
INSTALL = "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-I"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("user")


@pytest.fixture(scope="module")
def run(folder):
    """Run a program of an environment that has the wheel, and borrows only its dependencies."""
    home = folder / "environment"
    venv.create(home)
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def run(program, *arguments):
        command = [Path(paths["scripts"], program), *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run("python", "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    run("python", *INSTALL, *folder.glob("*.whl"))
    return run


def test_a_new_plugin_installs_and_passes_its_tests(run):
    run("epiframe", "new-plugin", "my-sis")
    run("python", *INSTALL, "./my-sis")
    listed = run("epiframe", "list")
    assert re.search(r"my_sis .*\[epiframe_my_sis\]", listed)
    assert "viability" in listed
    assert "2 passed" in run("python", "-m", "pytest", "-p", "no:cacheprovider", "my-sis")


SCRIPT = """
import epiframe as ef
from epiframe.testing import check_analysis

print(ef.__file__)
model, over = ef.model("cholera"), {"beta": [0.3, 0.6, 0.9]}
check_analysis("burden", model, days=50)
swept = ef.sweep("simulate", model, over, time=range(50), solver="dop853", store="store")
assert abs(swept.I - ef.simulate(model, range(50), over=over).I).max() < 1e-7
ef.save(swept, "swept.nc")
assert "dop853" in ef.load("swept.nc").attrs["options"]
"""


def test_the_plugin_in_the_manual_works_everywhere_unasked(run, folder, open_page):
    run("epiframe", "new-plugin", "cholera")
    manual = (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
    source = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    (folder / "cholera" / "epiframe_cholera" / "__init__.py").write_text(source)
    run("python", *INSTALL, "./cholera")

    assert str(folder) in run("python", "-c", SCRIPT)
    run("epiframe", "analyse", "burden", "cholera", "days=60", "--over", "beta=0.3,0.6")
    run("epiframe", "plot", "cholera_burden.nc")
    page = open_page(folder / "cholera_burden.html")
    titles = page.evaluate("[...Bokeh.documents[0].all_models].map(model => model.text)")
    assert "cholera: burden" in titles
    assert page.locator(".noUi-handle").count() == 1
    assert not page.problems
