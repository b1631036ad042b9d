"""Malaria in people and mosquitoes, in one patch or many."""

from typing import Any

import epiframe as ef
from epiframe_malaria._changing import ross_macdonald_demography, ross_migration, ross_vectors
from epiframe_malaria._models import ross, ross_macdonald

__all__: list[str] = []


@ef.hookimpl
def epiframe_models() -> dict[str, Any]:
    models = ross, ross_macdonald, ross_vectors, ross_macdonald_demography, ross_migration
    return {model.__name__: model for model in models}
