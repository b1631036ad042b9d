"""The features of a model that a solver or an analysis may or may not handle."""

from collections.abc import Collection

from epiframe._errors import InputError

FEATURES = {
    "lags": "delays with a fixed lag",
    "chains": "delays with stages",
    "varying": "parameters or rates that vary in time",
    "events": "events",
    "chance": "chance",
}
# A plugin that declares nothing sees these in the rates that it calls, or is refused there. It
# would pass over any other feature without a sign.
_UNDECLARED = frozenset({"lags", "chains", "varying"})


def handled(declared: Collection[str] | None) -> frozenset[str]:
    """The features that a plugin gets, from those that it declares."""
    if declared is None:
        return _UNDECLARED
    names = frozenset([declared] if isinstance(declared, str) else declared)
    for name in names - FEATURES.keys():
        raise InputError.unknown("feature", name, FEATURES)
    return names


def in_words(features: Collection[str]) -> str:
    return " and ".join(words for name, words in FEATURES.items() if name in features)
