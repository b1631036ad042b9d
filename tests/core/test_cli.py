import subprocess
import sys

import pytest

import epiframe as ef
from epiframe._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run_(line):
        code = main(line.split())
        return code, "".join(capsys.readouterr())

    return run_


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "epiframe", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "new-plugin" in done.stdout
    assert "epiframe._cli" in done.stderr
    assert "jax" not in done.stderr


def test_list_and_describe(run):
    listing = run("list")[1]
    assert all(name in listing for name in ("lotka_volterra", "kvaerno5", "outbreak"))
    text = run("describe sir --set beta=0.75")[1]
    assert all(part in text for part in ("beta*S*I/N", "0.75", "transmission rate", "[infected]"))


def test_simulate_then_plot(run, tmp_path):
    line = (
        "simulate sir --time 0:10:3 --over beta=0.2,0.4 --initial S=0.5 --initial I=0.5 -o a/b.nc"
    )
    assert run(line)[0] == 0
    ds = ef.load("a/b.nc")
    assert dict(ds.sizes) == {"beta": 2, "time": 3}
    assert ds.S[0, 0] == 0.5
    assert run("plot a/b.nc")[0] == 0
    assert (tmp_path / "a" / "b.html").is_file()


def test_analyse_takes_options_on_either_side_of_flags(run):
    code, text = run("analyse outbreak sir --set beta=0.1 state=I")
    assert code == 0
    assert "peak = 0.01" in text
    assert ef.load("sir_outbreak.nc").peak_time == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("describe sirr", "Did you mean 'sir'"),
        ("simulate sir --set beta", "NAME=VALUE"),
        ("simulate sir --set beta=__import__('os').getpid()", "Expected a value"),
        ("simulate sir -o .", "Cannot write"),
        ("analyse equilibria sir within={I:1}", "Quote the words"),
        ("plot missing.nc", "no file"),
        ("new-plugin ../away", "cannot name a plugin"),
        ('new-plugin a"b', "cannot name a plugin"),
        ("new-plugin hiv", "installed already"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, tmp_path, line, message):
    code, text = run(line)
    assert code == 1
    assert text.startswith("error: ")
    assert message in text
    assert not list(tmp_path.iterdir())


def test_new_plugin_leaves_an_existing_folder_alone(run, tmp_path):
    (tmp_path / "cholera").mkdir()
    assert "File exists" in run("new-plugin cholera")[1]
    assert not list((tmp_path / "cholera").iterdir())
