"""SBML in and out, against libroadrunner and closed forms."""

import gzip

import libsbml
import numpy as np
import pytest
import roadrunner

import epiframe as ef
from epiframe._plugins._registry import everything

ORDINARY = [name for name in sorted(everything("model")) if not ef.model(name).system.delays.size]


def peer(path, times, names):
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance = 1e-12
    runner.integrator.absolute_tolerance = 1e-20
    return np.array(runner.simulate(times=list(times), selections=names))


def assert_same(model, run, path, selections=None):
    names = model.system.states.names
    got = np.hstack([run[state].values.reshape(len(run.time), -1) for state in model.states])
    wanted = peer(path, run.time.values, selections or list(names))
    np.testing.assert_allclose(got, wanted, rtol=1e-6, atol=1e-12)


def add(parent, kind, math=None, **fields):
    """Make a part of an SBML model."""
    part = getattr(parent, f"create{kind}")()
    for name, value in fields.items():
        getattr(part, f"set{name[0].upper()}{name[1:]}")(value)
    if math is not None:
        part.setMath(libsbml.parseL3Formula(math))
    return part


def event(model, trigger, id, **assignments):
    made = add(model, "Event", id=id, useValuesFromTriggerTime=True)
    add(made, "Trigger", trigger, initialValue=True, persistent=True)
    for name, value in assignments.items():
        add(made, "EventAssignment", value, variable=name)
    return made


def everything_supported(level=3, version=1):
    document = libsbml.SBMLDocument(level, version)
    model = add(document, "Model", id="all")
    add(model, "FunctionDefinition", "lambda(k, S, piecewise(k*S, S > 0.1, 0))", id="law")
    add(model, "Compartment", id="cell", size=2, constant=True)
    add(model, "Compartment", id="bud", size=0.5, constant=False)
    plain = {"constant": False, "boundaryCondition": False, "hasOnlySubstanceUnits": False}
    add(model, "Species", id="A", compartment="cell", initialAmount=6, **plain)
    add(model, "Species", id="B", compartment="bud", initialConcentration=1, **plain)
    add(
        model,
        "Species",
        id="C",
        compartment="cell",
        initialConcentration=2,
        **plain | {"hasOnlySubstanceUnits": True},
    )
    add(
        model,
        "Species",
        id="X",
        compartment="cell",
        initialAmount=1,
        **plain | {"boundaryCondition": True},
    )
    for name, value in {
        "lambda": 0.3,
        "t": 1,
        "total": 0,
        "first": 0,
        "a": 1,
        "b": 2,
        "seen": 0,
    }.items():
        add(model, "Parameter", id=name, value=value, constant=name in ("t", "first", "seen"))
    add(model, "InitialAssignment", "t*A + total", symbol="first")
    add(model, "InitialAssignment", "10*a", symbol="seen")
    add(model, "AssignmentRule", "A + B*bud + decay", variable="total")
    add(model, "RateRule", "0.1*t*exp(-time)", variable="bud")
    for name, (source, target), law in [
        ("decay", "AB", "cell*law(k, A)*X"),
        ("grow", "BC", "B*seen/first/20"),
    ]:
        reaction = add(model, "Reaction", id=name, reversible=False, fast=False)
        add(reaction, "Reactant", species=source, stoichiometry=1, constant=True)
        add(reaction, "Product", species=target, stoichiometry=1.5, constant=True)
        add(
            add(reaction, "KineticLaw", law),
            "LocalParameter" if level == 3 else "Parameter",
            id="k",
            value=0.4,
        )
    # Two at one time, each of which must read the value from before both.
    add(event(model, "time > 2", "one", a="b", B="5"), "Delay", "0")
    event(model, "time > 2", "two", b="a + 10")
    return document


def saved(document, folder):
    (folder / "model.xml").write_text(libsbml.writeSBMLToString(document))
    return folder / "model.xml"


def test_all_that_is_supported_agrees_with_libroadrunner(tmp_path):
    path = saved(everything_supported(), tmp_path)
    model = ef.read_model(path)
    run = ef.simulate(model, np.arange(6.0))
    names = ["A", "B", "C", "bud", "total", "a", "b", "seen"]
    wanted = peer(path, run.time.values, ["[A]", "[B]", *names[2:]])
    np.testing.assert_allclose(run[names].to_dataarray().T, wanted, rtol=1e-6)
    assert (run.a[-1], run.b[-1]) == (2, 11)

    first = model.params["first"]
    assert model.with_params(t=2).params["first"] == pytest.approx(first + 3)
    assert model.with_initial(**model.initial | {"A": 4}).params["first"] == pytest.approx(
        first + 2.4
    )
    (tmp_path / "two.xml.gz").write_bytes(
        gzip.compress(saved(everything_supported(2, 4), tmp_path).read_bytes())
    )
    assert ef.read_model(tmp_path / "two.xml.gz").system == model.system


@pytest.mark.parametrize("name", ORDINARY)
def test_a_built_in_model_runs_in_libroadrunner(name, tmp_path):
    model = ef.model(name)
    ef.write_model(model, tmp_path / "model.xml")
    document = libsbml.readSBML(str(tmp_path / "model.xml"))
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR)
    assert_same(model, ef.simulate(model, np.linspace(0, 20, 5)), tmp_path / "model.xml")
    again = ef.read_model(tmp_path / "model.xml")
    rates = (m.system.rhs(0, m.start(), m.theta) for m in (again, model))
    np.testing.assert_allclose(*rates, rtol=1e-12)


def test_events_schedules_and_volumes_are_written(tmp_path):
    model = ef.Model(
        "measures",
        {"S": ef.State(), "I": ef.State(volume="size")},
        {"beta": "R/10", "R": 5, "q": 1, "w": 1, "day": 7.5, "size": 2},
        flows=[ef.Flow("S", {"I": 2}, "beta*q*w*S*I/N"), ef.Flow("I", None, "0.4*I")],
        outputs={"N": "S + I"},
        events=[
            ef.Event({"beta": "beta/2"}, when="I > 0.2 and not S < 0"),
            ef.Event({"S": "S + 0.1"}, at=["day"], every=3.1),
        ],
        initial={"S": "R/5", "I": 0.01},
    ).with_params(
        q=ef.Schedule({0: 1, "day": 1.5, 12: "R"}, linear=True), w="w*(1 + (t % 4 < 1.3))"
    )
    ef.write_model(model, tmp_path / "model.xml")
    run = ef.simulate(model, np.linspace(0, 20, 5))
    assert_same(model, run, tmp_path / "model.xml", ["S", "[I]"])
    again = ef.simulate(ef.read_model(tmp_path / "model.xml"), run.time)
    np.testing.assert_allclose(again.I, run.I, rtol=1e-7)
    with pytest.raises(ef.InputError, match="SBML cannot take the fixed lag"):
        ef.write_model(ef.model("sirs_waning"), tmp_path / "model.xml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: add(m, "AlgebraicRule", "a - b"), "an algebraic rule"),
        (lambda m: add(m, "Constraint", "a > 0"), "a constraint"),
        (lambda m: m.getReaction(0).setFast(True), "a fast reaction, 'decay'"),
        (lambda m: add(m.getEvent(0), "Priority", "1"), "a priority, 'one'"),
        (lambda m: add(m.getEvent(1), "Delay", "1"), "a delay, 'two'"),
        (lambda m: add(m, "RateRule", "delay(A, 1)", variable="lambda"), "the function delay"),
        (
            lambda m: add(m, "RateRule", "missing", variable="lambda"),
            "'missing', which it does not declare",
        ),
        (lambda m: m.getParameter("t").unsetValue(), "no value to 't'"),
        (
            lambda m: event(m, "a > 1", "three", X="1").getTrigger().setPersistent(False),
            "not persistent",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, message, tmp_path):
    document = everything_supported()
    change(document.getModel())
    with pytest.raises(ef.InputError, match=message):
        ef.read_model(saved(document, tmp_path))


def test_nothing_outside_the_file_is_followed(tmp_path):
    path = saved(everything_supported(), tmp_path)
    head, body = path.read_text().split("\n", 1)
    (tmp_path / "secret.txt").write_text("secret")
    entity = f'<!DOCTYPE sbml [<!ENTITY x SYSTEM "{(tmp_path / "secret.txt").as_uri()}">]>'
    space = "http://www.sbml.org/sbml/level3/version1/comp/version1"
    imported = f'<c:listOfExternalModelDefinitions xmlns:c="{space}"/></sbml>'
    for text, message in [
        (head + entity + body.replace('id="all"', 'id="all" name="&x;"'), "DOCTYPE"),
        (head + body.replace("</sbml>", imported), "package 'comp'"),
        (head + body[:-40], "not well-formed"),
        ("<html/>", "not SBML"),
    ]:
        path.write_text(text)
        with pytest.raises(ef.InputError, match=message):
            ef.read_model(path)


@pytest.mark.parametrize("how", ["one factor", "a factor each", "counts"])
def test_counts_that_are_formulas_leave_infections_what_they_are(how, tmp_path):
    flows = [ef.Flow("S", "E", "b*S*I"), ef.Flow("E", "I", "E", "onset"), ef.Flow("I", None, "g*I")]
    params = {"b": 0.5, "g": 0.2, "f": 2, "h": 3}
    plain = ef.Model("m", list("SEI"), params, flows=flows, initial={"S": 1, "I": 1e-9})
    ef.write_model(plain, path := tmp_path / "m.xml")
    document = libsbml.readSBML(str(path))
    made = document.getModel()
    if how == "counts":
        onset = made.getReaction("onset")
        for reference, name in (onset.getReactant(0), "f"), (onset.getProduct(0), "h"):
            reference.setId(f"count_{name}")
            add(made, "InitialAssignment", name, symbol=f"count_{name}")
    else:
        made.setConversionFactor("f")
        if how == "a factor each":
            made.getSpecies("E").setConversionFactor("h")
    libsbml.writeSBMLToFile(document, str(path))
    model = ef.read_model(path, infected=["E", "I"])
    assert_same(model, ef.simulate(model, [0, 5, 20]), path)
    found = ef.analyse("r0", model).reproduction_number
    np.testing.assert_allclose(found, 2.5 * (1.5 if how == "counts" else 1), 1e-6)


@pytest.mark.parametrize("events", [[], [ef.Event({"c": 0.3}, at=1)]])
def test_derived_parameters_are_written_as_their_text(events, tmp_path):
    params = {"k": "2*c", "same": "2*c", "alias": "k", "c": 0.1}
    rhs = {"x": "-alias*x", "z": "same*cbrt(-8*x)"}
    model = ef.Model("m", ["x", "z"], params, rhs=rhs, initial={"x": 1, "z": 9}, events=events)
    ef.write_model(model, path := tmp_path / "m.xml")
    assert_same(model, ef.simulate(model, [0, 2, 3]), path)
    assert events or ef.read_model(path).with_params(c=0.5).params["alias"] == 1


def test_only_events_whose_order_matters_warn(tmp_path):
    def write(time):
        events = [ef.Event({"A": 5}, at=1), ef.Event({"B": "A"}, at=time)]
        model = ef.Model("m", ["A", "B"], rhs={"A": "0", "B": "0"}, events=events)
        ef.write_model(model, tmp_path / "m.xml")

    write(2)
    with pytest.warns(ef.EpiframeWarning, match="in which order"):
        write(1)
