"""Open an SBML file safely, and refuse by name what it has that a `Model` cannot hold."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

import libsbml

import epiframe as ef

_LARGEST_FILE = 64 * 2**20
# libsbml reads by recursion, and would overflow its stack.
_DEEPEST = 500
# These only say how a model is drawn or grouped.
_HARMLESS = ("layout", "render", "groups")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_NOT_MODEL = ("notes", "annotation")


def unsupported(what: str) -> NoReturn:
    raise ef.InputError(f"It has {what}, which epiframe does not support.")


def opened(path: Path) -> Any:
    """The libsbml document, which must outlive its parts."""
    document = libsbml.readSBMLFromString(_text(path))
    if document.getLevel() == 1:
        unsupported("SBML Level 1")
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = re.search(rf"[Pp]ackage '?({'|'.join(_HARMLESS)})", error.getMessage())
        fatal = error.isXML() or error.isFatal() or (error.getErrorId() in _BROKEN and not harmless)
        if (
            fatal and error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        ) or document.getModel() is None:
            message = " ".join(error.getMessage().rpartition("Reference:")[2].split())
            raise ef.InputError(f"It is not valid SBML, at line {error.getLine()}: {message:.300}")
    if document.getModel() is None:
        raise ef.InputError("It holds no model.")
    for what in _refused(document.getModel()):
        unsupported(what)
    return document


# Faults in the maths or in a number, after which libsbml goes on with a part left out.
_BROKEN = {*range(10101, 10208), *range(10218, 10224), 10301, 10304, *range(99219, 99226)}


def _text(path: Path) -> str:
    """The file's text, once it is known to be plain XML that refers to nothing outside itself."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(_LARGEST_FILE + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ef.InputError(f"It is a damaged gzip file: {error}.") from None
    if len(data) > _LARGEST_FILE:
        raise ef.InputError(f"A model file may have {_LARGEST_FILE >> 20} MB, once unpacked.")
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    encoding = declared[1].decode() if declared else "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = re.sub(r"\A\s*<\?xml[^>]*>", "", data.decode(encoding))
    except (UnicodeError, LookupError) as error:
        raise ef.InputError(f"Its encoding cannot be read: {error}.") from None
    _check(text)
    return '<?xml version="1.0" encoding="UTF-8"?>' + text


def _check(text: str) -> None:
    within: list[str] = []

    def begin(name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not within and tag != "sbml":
            raise ef.InputError(f"It is not SBML: it begins with <{tag}>.")
        if not any(outer in _NOT_MODEL for outer in within):
            spaces = [key.partition(" ")[0] for key in attributes if not key.endswith(" required")]
            for found in filter(None, map(_PACKAGE.fullmatch, [space, *spaces])):
                if found[1] not in _HARMLESS:
                    unsupported(f"the SBML package {found[1]!r}")
        within.append(tag)
        if len(within) > _DEEPEST:
            raise ef.InputError(f"Its elements nest more than {_DEEPEST} deep.")

    def doctype(*_: object) -> None:
        raise ef.InputError("It has a DOCTYPE, which could declare entities. SBML needs none.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler = begin
    parser.EndElementHandler = lambda _: within.pop()
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ef.InputError(f"It is not well-formed XML: {error}.") from None


def _refused(model: Any) -> Iterator[str]:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        yield "an algebraic rule"
    if any(constraint.isSetMath() for constraint in model.getListOfConstraints()):
        yield "a constraint"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"a fast reaction, {reaction.getId()!r}"
    for event in model.getListOfEvents():
        if event.isSetPriority() and event.getPriority().isSetMath():
            yield f"an event with a priority, {event.getId()!r}"
    for species in model.getListOfSpecies():
        if species.isSetSpatialSizeUnits():
            yield f"spatialSizeUnits, on {species.getId()!r}"
