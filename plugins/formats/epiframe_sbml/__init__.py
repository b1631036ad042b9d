"""Models in SBML: Levels 2 and 3 are read, and Level 3 is written."""

from pathlib import Path
from typing import Any

import epiframe as ef

__all__: list[str] = []


# libsbml takes a while to import, so it waits for the first file.
def _from_file(path: Path) -> dict[str, Any]:
    from epiframe_sbml._read import read

    return read(path)


def _to_text(model: ef.Model) -> str:
    from epiframe_sbml._write import write

    return write(model)


@ef.hookimpl
def epiframe_formats() -> dict[str, ef.Format]:
    return {"sbml": ef.Format((".xml", ".sbml", ".xml.gz", ".sbml.gz"), _from_file, _to_text)}
