"""The Runge–Kutta methods: each has a `tableau`, an `order` and a path along a step.

Tsitouras, Comput. Math. Appl. 62 (2011), is written out, since importing diffrax takes longer than
a first simulation. The others are diffrax's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Method(NamedTuple):
    tableau: Any
    order: int
    along: Callable[[Array, Array, Array, Array], Array]
    """The state at a share of a step, from those at its ends and its stages' increments."""


class _Tableau(NamedTuple):
    c: np.ndarray
    a_lower: list[np.ndarray]
    b_error: np.ndarray
    a_diagonal: None = None


# fmt: off
_TSITOURAS = _Tableau(
    np.array([0.161, 0.327, 0.9, 0.9800255409045097, 1, 1]),
    [
        np.array([0.161]),
        np.array([-0.008480655492356989, 0.335480655492357]),
        np.array([2.8971530571054935, -6.359448489975075, 4.3622954328695815]),
        np.array([5.325864828439257, -11.748883564062828, 7.4955393428898365,
                  -0.09249506636175525]),
        np.array([5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
                  -0.028269050394068383]),
        np.array([0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742,
                  -3.290069515436081, 2.324710524099774]),
    ],
    np.array([0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994,
              0.1447110071732629, -0.5823571654525552, 0.45808210592918686, -1 / 66]),
)
# The path is the cubic with the values and slopes of both ends, and this times s²(1 - s)².
_BULGE = np.array([-1.0530884977290216, 0.1017, 2.490627285651252793, -16.54810288924490272,
                   47.37952196281928122, -34.87065786149660974, 2.5])
# fmt: on


def _tsitouras_along(s: Array, y0: Array, y1: Array, increments: Array) -> Array:
    whole, bulge = (
        jnp.sum(weights[:, None] * increments[: len(weights)], axis=0)
        for weights in (_TSITOURAS.a_lower[-1], _BULGE)
    )
    leaving = increments[0] - whole
    arriving = whole - increments[-1] - leaving
    return y0 + s * (whole + (1 - s) * (leaving + s * (arriving + (1 - s) * bulge)))


def method(name: str) -> Method:
    """By its name in diffrax."""
    if name == "Tsit5":
        return Method(_TSITOURAS, 5, _tsitouras_along)
    import diffrax

    solver = getattr(diffrax, name)()

    def along(s: Array, y0: Array, y1: Array, increments: Array) -> Array:
        return solver.interpolation_cls(t0=0.0, t1=1.0, y0=y0, y1=y1, k=increments).evaluate(s)

    return Method(solver.tableau, solver.order(None), along)
