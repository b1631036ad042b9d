"""What a new user gets wrong is named, with the remedy."""

import pytest
import xarray as xr

import epiframe as ef
from epiframe._cli import main


def unpacking(t, y, p):
    (x,) = y
    return x


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (unpacking, "cannot be unpacked.*by name"),
        (lambda t, y, p: sum(y), "cannot be unpacked or summed"),
        (lambda y, t, p: p.k * y.x, r"\(t, y, p\), in that order"),
        (0.2, "must be a function"),
        ("k*", "where a value should follow"),
    ],
)
def test_rates(rate, message):
    with pytest.raises(ef.InputError, match=message):
        ef.Model("slip", ["x"], {"k": 1}, flows=[ef.Flow("x", None, rate)])


def test_a_parameter_given_to_simulate():
    with pytest.raises(ef.InputError, match=r"with_params\(beta="):
        ef.simulate(ef.model("sir"), [0, 1], beta=1)


def test_r0_is_found_under_its_usual_name():
    with pytest.raises(ef.InputError, match="Did you mean 'reproduction_number'"):
        ef.analyse("sensitivity", ef.model("sir"), of="r0", quantity="R0", method="local")


def test_a_result_is_not_saved_over_a_table(tmp_path):
    (table := tmp_path / "cases.csv").write_text("day,cases")
    with pytest.raises(ef.InputError, match="to_csv"):
        ef.save(xr.Dataset(), table)
    assert table.read_text() == "day,cases"


def test_a_range_without_a_count(capsys):
    assert main(["simulate", "sir", "--time", "0:100"]) == 1
    assert "0:100:101" in capsys.readouterr().err


def test_an_analysis_describes_its_options(capsys):
    assert main(["describe", "threshold"]) == 0
    assert (
        "threshold(model, param, bounds, at=None, period=None, over=None)"
        in capsys.readouterr().out
    )
