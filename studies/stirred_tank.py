"""When does a badly stirred tank seem to hold less than no salt?

Fresh water flows in and brine flows out. The outflow has the concentration of a time r ago, so the
salt obeys x' = -c·x(t - r). From a constant past the method of steps can be done by hand: on each
interval of length r the solution is a polynomial of one degree more. That gives an exact check of
the solver, and shows that the model goes negative once c·r passes 1/e, and unstable at π/2.

Run it with `python studies/stirred_tank.py`. It writes to results/stirred_tank/.
"""

import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.special import lambertw

import epiframe as ef
from epiframe import plotting
from epiframe_stability import equilibria

RESULTS = Path("results/stirred_tank")
RESULTS.mkdir(parents=True, exist_ok=True)

tank = ef.Model(
    "tank",
    states={"x": ef.State(bounds=(None, None), units="share of the start", long_name="salt")},
    params={
        "c": ef.Param(1, units="1/{time}", long_name="rate of outflow c"),
        "r": ef.Param(1, units="{time}", long_name="lag"),
    },
    delays={"outflow": ef.Delay("x", "r")},
    rhs=lambda t, y, p: {"x": -p.c * y.outflow},
    initial={"x": 1},
    time_unit="minute",
)


def by_hand(t, c):
    """The polynomial of the interval that holds t, for r = 1, in exact arithmetic."""
    t, c = Fraction(t), Fraction(c)
    return float(sum((-c * (t - k + 1)) ** k / math.factorial(k) for k in range(int(t) + 2)))


times, rates = np.linspace(0, 12, 193), [0.25, 0.5, 1.0, 1.625]
paths = ef.simulate(tank, times, over={"c": rates})
exact = np.array([[by_hand(t, c) for t in times] for c in rates])
paths["error"] = abs(paths.x - exact).assign_attrs(long_name="distance from the exact solution")
ef.save(paths, RESULTS / "paths.nc")

print(f"{'c·r':<8}{'x(12), computed':<20}{'by hand':<20}largest error")
for c, x, polynomial, error in zip(rates, paths.x, exact, paths.error, strict=True):
    print(f"{c:<8}{x[-1]:<20.12f}{polynomial[-1]:<20.12f}{error.max():.1e}")

print(f"\n{'rtol':<8}largest error")
for rtol in (1e-3, 1e-6, 1e-9, 1e-12):
    found = ef.simulate(tank, times, over={"c": rates}, rtol=rtol)
    print(f"{rtol:<8.0e}{abs(found.x - exact).max():.1e}")

# The path oscillates once the rightmost root leaves the real axis, and grows once it crosses the
# imaginary one.
grid = np.linspace(0.02, 2, 199)
roots = equilibria(tank, over={"c": grid}, modes=2).isel(equilibrium=0, mode=0)
ef.save(roots, RESULTS / "roots.nc")
growth, frequency = roots.eigenvalue_real, abs(roots.eigenvalue_imag)
lambert = lambertw(-grid)
distance = np.hypot(growth - lambert.real, frequency - abs(lambert.imag)).max()
print(f"\nThe rightmost root is Lambert's W(-c·r), to {distance:.0e}.")

long_runs = ef.simulate(tank, np.linspace(0, 100, 1001), over={"c": grid}, atol=1e-100)
print(f"\n{'least c·r, in steps of 0.01, that':<38}{'computed':<12}theory")
for name, reached, theory in [
    ("gives a complex root", frequency > 0, f"1/e = {1 / math.e:.4f}"),
    ("sends the salt below 0", long_runs.x.min("time") < 0, f"1/e = {1 / math.e:.4f}"),
    ("is unstable", growth > 0, f"π/2 = {math.pi / 2:.4f}"),
]:
    print(f"{name:<38}{grid[reached.values][0]:<12.2f}{theory}")


def by_rate(array):
    return [array.sel(c=c).assign_attrs(long_name=f"c·r = {c}") for c in rates]


parts = xr.Dataset({"real": growth, "imaginary": frequency})
figure = (
    plotting.lines(
        by_rate(paths.x), paths.time, "Salt in the tank", ylabel="salt (share of the start)"
    )
    + plotting.lines(
        by_rate(paths.error.clip(min=1e-16)),
        paths.time,
        "Error of the method of steps, at the default tolerance",
        ylabel="distance from the exact solution",
        logy=True,
    )
    + plotting.lines(
        [parts[name].assign_attrs(long_name=f"{name} part") for name in parts],
        roots.c,
        "The rightmost root, for r = 1: complex beyond 1/e, unstable beyond π/2",
        ylabel="rightmost root (1/minute)",
    )
)
ef.plot(figure.opts(shared_axes=False).cols(1), RESULTS / "stirred_tank.html")
print(f"\nThe results are in {RESULTS}/; open stirred_tank.html there.")
