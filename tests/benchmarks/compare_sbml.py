"""Read every SBML file in a folder, and compare its simulation with a reference.

    python tests/benchmarks/compare_sbml.py FOLDER [PART OF A NAME ...]

A file with `NAME-settings.txt` and `NAME-results.csv` beside it is a case of the SBML Test Suite,
and is held to those. Any other is compared with libroadrunner at 101 times, up to the `end_time`
that the folder's `index.csv` gives it, or else 100. Each species, and whatever a rule or an event
changes, must agree to 1e-6 of its largest value. A model may also be refused, by name.
"""

import csv
import gzip
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np
import roadrunner

import epiframe as ef

AGREE = 1e-6


def text_of(path):
    return (
        gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    ).decode()


def value(model, run, name):
    return run[name].values if name in run else np.full(run.sizes["time"], model.params[name])


def with_roadrunner(text, times, names):
    """The symbols' values, at the tightest tolerance that it copes with."""
    document = libsbml.readSBMLFromString(text)
    species = document.getModel().getListOfSpecies()
    concentrations = {s.getId() for s in species if not s.getHasOnlySubstanceUnits()}
    selections = [f"[{name}]" if name in concentrations else name for name in names]
    for rtol, atol in ((1e-13, 1e-30), (1e-12, 1e-20), (1e-11, 1e-14)):
        peer = roadrunner.RoadRunner(text)
        peer.integrator.relative_tolerance = rtol
        peer.integrator.absolute_tolerance = atol
        peer.integrator.maximum_num_steps = 1_000_000
        try:
            return np.array(peer.simulate(times=list(times), selections=selections))
        except RuntimeError as error:
            failure = error
    raise failure


def against_roadrunner(path, end):
    """The largest error, in tolerances, and where it is."""
    model = ef.read_model(path)
    document = libsbml.readSBMLFromString(text := text_of(path))
    own = document.getModel()
    # libroadrunner sees a trigger such as `time == 199` only if that is an output time.
    triggers = [libsbml.formulaToL3String(e.getTrigger().getMath()) for e in own.getListOfEvents()]
    instants = re.findall(r"time == ([\d.]+)", " ".join(triggers))
    times = np.union1d(np.linspace(0, end, 101), np.array(instants, float))
    run = ef.simulate(model, times)
    names = [x.getId() for x in (*own.getListOfSpecies(), *own.getListOfParameters())]
    wanted = with_roadrunner(text, times, names)
    got = np.column_stack([value(model, run, name) for name in names])
    same = (got == wanted) | (np.isnan(got) & np.isnan(wanted))
    size = np.abs(np.nan_to_num(wanted, posinf=0, neginf=0)).max(axis=0)
    errors = np.nan_to_num(np.where(same, 0, abs(got - wanted) / size / AGREE), nan=np.inf).max(
        axis=0
    )
    return errors.max(), names[errors.argmax()]


def against_suite(path, stem):
    lines = Path(f"{stem}-settings.txt").read_text().splitlines()
    settings = {k: v.strip() for k, _, v in (line.partition(":") for line in lines)}
    listed = {k: [n.strip() for n in v.split(",") if n.strip()] for k, v in settings.items()}
    table = np.genfromtxt(f"{stem}-results.csv", delimiter=",", skip_header=1)
    model = ef.read_model(path)
    start = float(settings["start"])
    times = np.linspace(start, start + float(settings["duration"]), int(settings["steps"]) + 1)
    run = ef.simulate(model, np.union1d([0], times)).sel(time=times)
    document = libsbml.readSBMLFromString(text_of(path))
    errors = {}
    for name, wanted in zip(listed["variables"], table.T[1:], strict=True):
        got = value(model, run, name)
        if species := document.getModel().getSpecies(name):
            power = (name in listed["amount"]) - species.getHasOnlySubstanceUnits()
            if power and species.getCompartment() in {*run.variables, *model.params}:
                got = got * value(model, run, species.getCompartment()) ** power
        allowed = float(settings["absolute"]) + float(settings["relative"]) * abs(wanted)
        same = (got == wanted) | (np.isnan(got) & np.isnan(wanted))
        errors[name] = np.nan_to_num(
            np.where(same, 0, abs(got - wanted) / allowed), nan=np.inf
        ).max()
    return max(errors.values()), max(errors, key=errors.get)


def main(folder, *chosen):
    folder = Path(folder)
    index = folder / "index.csv"
    rows = csv.DictReader(index.read_text().splitlines()) if index.is_file() else ()
    ends = {row["id"]: float(row["end_time"]) for row in rows}
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    counts = Counter()
    for path in sorted(folder.rglob("*.xml*")):
        if chosen and not any(part in path.name for part in chosen):
            continue
        name = path.name.partition(".")[0]
        stem = path.with_name(name.partition("-")[0])
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always", ef.EpiframeWarning)
            try:
                in_suite = Path(f"{stem}-settings.txt").is_file()
                error, where = (
                    against_suite(path, stem)
                    if in_suite
                    else against_roadrunner(path, ends.get(name, 100))
                )
                verdict = "agrees" if error <= 1 else "DIFFERS"
                detail = f"{error:.1e} of the tolerance, in {where}"
            except ef.EpiframeError as failure:
                verdict = "refused" if isinstance(failure, ef.InputError) else "FAILED"
                detail = str(failure)
        counts[verdict] += 1
        notes = [f"warns: {w.message}" for w in caught if w.category is ef.EpiframeWarning]
        print(name, verdict, detail, *notes, sep="  ", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return bool(counts["DIFFERS"] + counts["FAILED"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
