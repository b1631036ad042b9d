"""Run `r0`, `equilibria` and `continuation` on the autonomous SBML files of a folder, with checks.

    python tests/benchmarks/analyse_sbml.py FOLDER [PART OF A NAME ...]

The checks use libroadrunner's rates and differences of those. Each equilibrium and each point of a
diagram must be at rest, and called stable only if no eigenvalue is to the right. Each special point
must have one on the axis. Where a long simulation comes to rest must be among the equilibria. R0
must be the radius of the matrix that the file's reactions give at the disease-free state.
"""

import re
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import roadrunner
import sympy
from compare_sbml import text_of

import epiframe as ef
from epiframe.plotting import named

# The infected states of BioModels, by number. They are model-labelled, from each file's names and
# reactions. A file that is not listed has no R0.
INFECTED = {
    294: "I1 I2 Iv2 J1 J2",
    546: "s2 s3",
    663: "y v",
    686: "y0 y1 L v",
    687: "y_0 y_1 L_0 v_0",
    708: "I_a I_h",
    709: "I_a I_h",
    710: "U_E U_I V",
    712: "P",
    713: "I V",
    715: "E I",
    717: "I_b I_a",
    726: "E_d I_d E_h I_h",
    846: "C V_C",
    848: "I V",
    851: "I",
    872: "s2 s3 s12 s13 s14",
    874: "T_1 T_2 V",
    876: "I_Infected_CD4 V_Virus",
    882: "Zombie Removal",
    892: "I VI VNI",
    924: "Pneumococci___P",
    950: "A_h I_h E_v I_v",
    958: "Exposed Infectious Super_spreaders Hospitalised",
    962: "Unquarantined_Infected Quarantined_Infected",
    967: "L E V",
    970: "Exposed Infected",
    977: "Infected Asymptomatic Exposed_quarantined",
    981: "Exposed Infected Asymptomatic Quarantined Hospitalised",
    984: "Exposed Infected",
    1045: "Infected",
}
# For those that have rate rules in place of reactions.
NEW = {
    686: {"y0": "beta*x*v", "L": "gamma*x*v"},
    950: {
        "A_h": "theta_h*lambda_h*S_h",
        "I_h": "(1 - theta_h)*lambda_h*S_h",
        "E_v": "lambda_v*S_v",
    },
}


class Peer:
    """The file's equations, in the order of the model's states."""

    def __init__(self, path, model, given):
        self.given = given
        self.runner = runner = roadrunner.RoadRunner(text_of(path))
        self.model = model
        self.names = list(model.states)
        self.volumes = np.array(
            [model.params.get(str(s.volume), 1.0) for s in model.states.values()]
        )
        self.read = ~model.system.structure.counters
        self.settable = {*runner.model.getGlobalParameterIds(), *runner.model.getCompartmentIds()}

    def put(self, y):
        for name, value in zip(self.names, y * self.volumes, strict=True):
            self.runner[name] = float(value)

    def use(self, model):
        for name in self.settable & model.params.keys():
            self.runner[name] = model.params[name]

    def rates(self, y):
        self.put(y)
        return np.array([self.runner[f"{name}'"] for name in self.names]) / self.volumes

    def slopes(self, function, y, scale):
        """By differences of order 2, taken upwards so as to stay within the bounds."""
        steps = 1e-6 * np.where(y == 0, 1e-3 * scale, abs(y) + 1e-9 * scale)
        here = function(y)
        columns = [
            (4 * function(y + d) - function(y + 2 * d) - 3 * here) / 2 for d in np.diag(steps)
        ]
        return np.array(columns).T / steps

    def faults(self, row, scale):
        y = np.array([row[name].item() for name in self.names])
        y = np.where(np.isnan(y), self.model.start(), y)
        jacobian = self.slopes(self.rates, y, scale)
        if (abs(self.rates(y)) > 1e-6 * abs(jacobian) @ (abs(y) + 1e-6 * scale) + 1e-300)[
            self.read
        ].any():
            yield "a state is not at rest"
        values = np.linalg.eigvals(jacobian[self.read][:, self.read])
        noise = 1e-5 * abs(values).max()
        if row.stable and values.real.max() > noise:
            yield "an unstable state is called stable"
        if not row.stable and values.real.max() < -noise:
            yield "a stable state is called unstable"
        if row.get("bifurcation", "") != "" and abs(values.real).min() > 10 * noise:
            yield f"a {row.bifurcation.item()} has no eigenvalue on the axis"

    def reproduction_number(self, y, scale):
        infected = self.model.system.infected
        gains, whole = (
            self.slopes(f, y, scale)[infected][:, infected] for f in (self.new, self.rates)
        )
        return abs(np.linalg.eigvals(gains @ np.linalg.inv(gains - whole))).max()

    def new(self, y):
        self.put(y)
        if self.given:
            values = {
                name: self.runner[name]
                for name in re.findall(r"[A-Za-z]\w*", " ".join(self.given.values()))
            }
            return np.array(
                [float(sympy.sympify(self.given.get(n, "0"), values)) for n in self.names]
            )
        infected = self.model.system.infected
        changes = self.runner.getFullStoichiometryMatrix()
        rows = {name: row for name, row in zip(changes.rownames, np.array(changes), strict=True)}
        changes = np.array([rows.get(name, 0 * changes[0]) for name in self.names])
        infects = (changes[~infected] < 0).any(axis=0) | ~(changes[infected] < 0).any(axis=0)
        return (changes.clip(0) * infects) @ self.runner.getReactionRates() / self.volumes

    def resting_place(self, scale):
        self.runner.resetAll()
        self.runner.integrator.relative_tolerance = 1e-11
        self.runner.integrator.absolute_tolerance = 1e-25
        try:
            path = (
                self.runner.simulate(times=[0, 1e3, 1e5, 5e6, 1e7], selections=self.names)
                / self.volumes
            )
        except RuntimeError:
            return None
        path = np.array(path)
        return (
            path[-1]
            if np.allclose(path[-1, self.read], path[-2, self.read], 1e-8, 1e-10 * scale[self.read])
            else None
        )


def check_r0(model, peer, scale):
    found = ef.analyse("r0", model)
    y = np.nan_to_num([found[name].item() for name in peer.names])
    number, wanted = named(found, "reproduction_number").item(), peer.reproduction_number(y, scale)
    return f"{number:.6g}", [f"R0 should be {wanted:.6g}"] * (
        not np.isclose(number, wanted, 1e-4, 1e-9)
    )


def check_equilibria(model, peer, scale):
    found = ef.analyse("equilibria", model)
    rows = [found.isel(equilibrium=k) for k in range(found.sizes["equilibrium"])]
    faults = [fault for row in rows for fault in peer.faults(row, scale)]
    end = peer.resting_place(scale)
    if end is not None and not found.kind.str.contains("continuum|degenerate").any():
        table = np.column_stack([found[name].values for name in peer.names])
        if not np.isclose(table, end, 1e-5, 1e-8 * scale)[:, peer.read].all(axis=1).any():
            faults.append("the state in which a simulation ends is missing")
    return f"{len(rows)} found", faults


def check_continuation(model, peer, scale):
    """In the first parameter of the first infected state's rate, from a fifth to five times."""
    system = model.system
    rate = system.structure.rates[peer.names[int(np.argmax(system.infected))]]
    free = [
        n for n, derived in zip(system.params.names, system.derived, strict=True) if not derived
    ]
    volumes = set(peer.runner.model.getCompartmentIds())
    usable = [n for n in free if n in peer.settable - volumes and model.params[n] > 0]
    if not usable:
        raise ef.InputError("The peer can set none of this file's parameters.")
    param = next((n for n in usable if n in rate.names), usable[0])
    value = model.params[param]
    found = ef.analyse("continuation", model, param=param, bounds=(value / 5, value * 5))
    faults = []
    for k in range(found.sizes["point"]):
        row = found.isel(point=k)
        peer.use(model.with_params(**{param: row[param].item()}))
        faults += peer.faults(row, scale)
    peer.use(model)
    kinds = dict(Counter(filter(None, found.bifurcation.values.tolist())))
    return f"{param}: {found.sizes['point']} points, {kinds}", faults


def main(folder, *chosen):
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    counts = Counter()
    for path in sorted(Path(folder).rglob("*.xml*")):
        name = path.name.partition(".")[0]
        if chosen and not any(part in name for part in chosen):
            continue
        number = int(name[5:]) if name[5:].isdigit() else 0
        model = ef.read_model(
            path, infected=INFECTED.get(number, "").split(), new_infections=NEW.get(number)
        )
        if model.system.features:
            continue
        scale = model.system.structure.scales(model.theta[None], model.start()[None])[0]
        for check in [check_r0] * (number in INFECTED) + [check_equilibria, check_continuation]:
            began = time.perf_counter()
            with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
                warnings.simplefilter("always", ef.EpiframeWarning)
                try:
                    summary, faults = check(model, Peer(path, model, NEW.get(number)), scale)
                    verdict = "WRONG" if faults else "holds"
                except ef.EpiframeError as error:
                    summary, faults, verdict = str(error), [], "refused"
            analysis = check.__name__.removeprefix("check_")
            counts[analysis, verdict] += 1
            notes = [f"warns: {w.message}" for w in caught if w.category is ef.EpiframeWarning]
            seconds = f"{time.perf_counter() - began:.0f} s"
            print(
                name,
                analysis,
                verdict,
                seconds,
                summary,
                *Counter(faults).items(),
                *notes,
                sep="  ",
                flush=True,
            )
    print(
        ", ".join(
            f"{analysis} {verdict} {count}" for (analysis, verdict), count in sorted(counts.items())
        )
    )
    return any(verdict == "WRONG" for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
