"""The warnings of many chunks, as the few that a single batch would give."""

import math
import re
from collections import Counter
from typing import Any

from epiframe._errors import FailedRuns
from epiframe._sweep._blocks import Blocks

_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")
_MOST_KINDS = 8


def merge(headers: list[dict[str, Any]], blocks: Blocks) -> list[str]:
    """One warning for all failed runs, and one for each other kind that the chunks recorded."""
    kinds: dict[str, dict[int, str]] = {}
    failures: Counter[str] = Counter()
    for number, header in enumerate(headers):
        failures.update(header["failures"] if header["status"] else {})
        for message in header["warnings"]:
            kinds.setdefault(_NUMBER.sub("", message), {}).setdefault(number, message)
    merged = [_summary(messages, len(headers)) for messages in kinds.values()]
    if len(merged) > _MOST_KINDS:
        merged[_MOST_KINDS:] = [f"The chunks record {len(merged) - _MOST_KINDS} more warnings."]
    if failures:
        first = next(header for header in headers if header["failures"])
        runs = math.prod(blocks.shape)
        merged.append(FailedRuns.of(failures, runs, first["status"], first["reason"]))
    return merged


def _summary(messages: dict[int, str], chunks: int) -> str:
    number, message = next(iter(messages.items()))
    # A message may count the runs of its own chunk, which must not pass for the sweep's.
    if chunks == 1 or (len(messages) == chunks and not _NUMBER.search(message)):
        return message
    return f"{len(messages)} of {chunks} chunks warn as chunk {number} does: {message}"
