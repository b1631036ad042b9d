"""What a plugin offers in `epiframe_formats`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar


@dataclass(frozen=True)
class Format:
    """A kind of file that holds a model.

    Args:
        suffixes: How the names of such files end, in lower case.
        read: Takes a path, and returns the keywords of `Model`. A further key `varying` may have
            those of `with_params`.
        write: Takes a model, and returns the text of its file. None if the format is only read.
    """

    _offered_as: ClassVar[str] = "format"
    suffixes: Sequence[str]
    read: Callable[[Path], Mapping[str, Any]]
    write: Callable[[Any], str] | None = None
