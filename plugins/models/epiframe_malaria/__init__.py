"""Malaria in people and mosquitoes, in one patch or many."""

from typing import Any

import epiframe as ef
from epiframe_malaria._models import ross, ross_macdonald

__all__: list[str] = []


@ef.hookimpl
def epiframe_models() -> dict[str, Any]:
    return {"ross": ross, "ross_macdonald": ross_macdonald}
