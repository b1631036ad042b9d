"""`optimal_control` on 400 intervals, from one start, beside the same problem by hand in CasADi.

The peer is Radau collocation of degree 3 with IPOPT, from the path under the middle control, which
it is handed. It is timed from set-up to solution, in the fastest of four settings: a mapped or an
expanded graph, and either update of the barrier. Each time is the least of three later calls.
"""

import itertools
import time

import casadi as ca
import numpy as np

import epiframe as ef

COUNT = 400
CASES = {
    "vaccination": (
        {
            "S": "0.525*(S + E + I + R) - 0.5*S - 0.001*S*I - u*S",
            "E": "0.001*S*I - E",
            "I": "0.5*E - 0.8*I",
            "R": "0.1*I - 0.5*R + u*S",
        },
        [1000, 100, 50, 15],
        {"cost": "0.1*I + u**2", "controls": {"u": (0, 0.9)}},
        20,
    ),
    "cap": (
        {"S": "-0.5*(1 - u)*S*I", "I": "0.5*(1 - u)*S*I - 0.2*I"},
        [0.99, 0.01],
        {"cost": "u", "controls": {"u": (0, 0.8)}, "caps": {"I": 0.05}},
        200,
    ),
}


def by_hand(rates, start, options, end, guess, expand, barrier):
    n, h, most = len(start), end / COUNT, options["controls"]["u"][1]
    slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
    first, rest, u = ca.SX.sym("first", n), ca.SX.sym("rest", n, 3), ca.SX.sym("u")
    names = {name: rest[k, :] for k, name in enumerate(rates)} | {"u": ca.repmat(u, 1, 3)}
    defects = ca.horzcat(first, rest) @ slopes
    defects -= h * ca.vertcat(*(eval(rate, names) for rate in rates.values()))
    cost = h * eval(options["cost"], names) @ weights
    element = ca.Function("element", [first, ca.vec(rest), u], [ca.vec(defects), cost])
    x, v = ca.MX.sym("x", 3 * n, COUNT), ca.MX.sym("v", 1, COUNT)
    defects, costs = element.map(COUNT)(ca.horzcat(np.array(start), x[2 * n :, :-1]), x, v)
    programme = {"x": ca.veccat(x, v), "f": ca.sum2(costs), "g": ca.vec(defects)}
    ipopt = {"print_level": 0, "sb": "yes", "mu_strategy": barrier}
    settings = {"expand": expand, "print_time": False, "ipopt": ipopt}
    caps = [options.get("caps", {}).get(name, np.inf) for name in rates]
    found = ca.nlpsol("hand", "ipopt", programme, settings)(
        x0=np.r_[guess, np.full(COUNT, most / 2)],
        lbx=np.r_[np.full(3 * n * COUNT, -np.inf), np.zeros(COUNT)],
        ubx=np.r_[np.tile(caps, 3 * COUNT), np.full(COUNT, most)],
        lbg=0,
        ubg=0,
    )
    return float(found["f"])


def timed(function, *arguments, **options):
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        found = function(*arguments, **options)
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:]), seconds[0], found


for name, (rates, start, options, end) in CASES.items():
    initial = dict(zip(rates, start, strict=True))
    model = ef.Model(name, list(rates), {"u": 0.0}, rhs=rates, initial=initial)
    times = np.linspace(0, end, COUNT + 1)
    own, first, best = timed(ef.analyse, "optimal_control", model, time=times, starts=1, **options)
    points = times[:-1, None] + end / COUNT * np.array(ca.collocation_points(3, "radau"))
    middle = model.with_params(u=options["controls"]["u"][1] / 2)
    guess = ef.simulate(middle, np.r_[0, points.ravel()])[list(rates)].to_array().values.T[1:]
    settings = itertools.product((False, True), ("monotone", "adaptive"))
    runs = [timed(by_hand, rates, start, options, end, guess.ravel(), *own) for own in settings]
    peer, _, cost = min(run for run in runs if abs(run[2] / best.cost - 1) < 2e-3)
    print(f"{name}: cost {best.cost.item():.6f}, by hand {cost:.6f}; first call {first:.2f} s")
    print(f"  later {own:.3f} s, by hand {peer:.3f} s: {own / peer:.2f} times (at most 1.5)")
