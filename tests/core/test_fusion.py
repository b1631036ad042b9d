"""Kernels fuse where JAX offers the means, and everything runs where it does not."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import epiframe as ef
from epiframe._numerics import _compile

WITHOUT_FUSION = """
import sys
sys.modules["jax.experimental.scheduling_groups"] = None
import numpy as np, epiframe as ef
from epiframe._numerics import _compile

assert _compile.xla_metadata_call is None
model = ef.model("sir")
print(*ef.simulate(model, [0, 50], over={"beta": [0.3, 0.5]}).I.values[:, -1])
print(ef.simulate(ef.model("sirs_waning"), [0, 200]).I[-1].item())
print(ef.analyse("r0", model).reproduction_number.item())
"""


def test_everything_runs_without_the_experimental_interface():
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_FUSION], text=True)
    model = ef.model("sir")
    wanted = [
        *ef.simulate(model, [0, 50], over={"beta": [0.3, 0.5]}).I.values[:, -1],
        ef.simulate(ef.model("sirs_waning"), [0, 200]).I[-1],
        model.params["beta"] / model.params["gamma"],
    ]
    np.testing.assert_allclose(np.array(printed.split(), float), wanted, rtol=1e-7)


CALLS = {
    "tsit5": lambda: ef.simulate(ef.model("seirs"), range(9)),
    "kvaerno5": lambda: ef.simulate(ef.model("seirs"), range(9), solver="kvaerno5"),
    "batch": lambda: ef.simulate(ef.model("seirs"), range(9), over={"beta": [0.3, 0.4]}),
    "steps": lambda: ef.simulate(ef.model("sirs_waning"), range(9)),
    "newton": lambda: ef.analyse("equilibria", ef.model("seirs")),
}


@pytest.mark.skipif(_compile.xla_metadata_call is None, reason="This JAX cannot fuse.")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_loops_are_inside_one_kernel(call, monkeypatch):
    programs = []
    for name in ("_single", "_chunk"):
        kernel = getattr(_compile, name)

        def compiled(*arguments, kernel=kernel):
            programs.append(kernel.fused.lower(*arguments).compile().as_text())
            return jax.tree.map(np.asarray, kernel.fused(*arguments)[0])

        monkeypatch.setattr(_compile, name, compiled)
    call()
    looping = [text[text.index("\nENTRY") :] for text in programs if " while(" in text]
    assert looping
    for entry in looping:
        assert " while(" not in entry
        assert "xla_cpu_small_call" in entry
