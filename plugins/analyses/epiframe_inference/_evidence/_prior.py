"""Priors: SciPy's distributions, given as objects or as text, and cut to bounds."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._noise import Array

# The search for the best fit leaves out this much of each open tail. The sampler does not.
_TAIL = 1e-4
_ARITHMETIC: dict[Any, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt}


def is_prior(given: object) -> bool:
    return isinstance(given, str) or hasattr(given, "cdf")


class Prior(NamedTuple):
    """The prior of one number, which lies from `low` to `high`."""

    text: str
    low: float
    high: float
    log_density: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    likely: tuple[float, float]
    """Finite bounds that hold nearly all of it."""

    @classmethod
    def uniform(cls, low: float, high: float) -> "Prior":
        return cls(
            f"uniform from {low:g} to {high:g}",
            low,
            high,
            lambda x: np.full(np.shape(x), -math.log(high - low)),
            lambda share: low + (high - low) * share,
            (low, high),
        )

    @classmethod
    def read(
        cls,
        what: str,
        given: Any,
        bounds: tuple[float, float],
        shape: tuple[int, ...] = (),
        element: int = 0,
    ) -> "Prior":
        """A distribution, cut to `bounds`. One with arrays of that `shape` gives one `element`."""
        whole = _parsed(what, given) if isinstance(given, str) else given
        if type(whole).__name__.startswith("rv_discrete") or not hasattr(whole, "logpdf"):
            raise ef.InputError(f"{what} must be a continuous distribution of scipy.stats.")

        def own(*names: str) -> Callable[[Any], Array]:
            method = next(getattr(whole, name) for name in names if hasattr(whole, name))

            @np.errstate(all="ignore")
            def function(x: Any) -> Array:
                found = method(np.reshape(x, (-1, *[1] * len(shape))))
                found = np.broadcast_to(found, (np.size(x), *shape)).reshape(np.size(x), -1)
                return found[:, element].reshape(np.shape(x))

            return function

        try:
            first, last = (np.broadcast_to(end, shape).flat[element] for end in whole.support())
        except (TypeError, ValueError, AttributeError):
            raise ef.InputError(
                f"{what} must be one distribution with its numbers, as scipy.stats.norm(2, 1) is"
                + (f", or have those in the shape {shape}." if shape else ".")
            ) from None
        if np.isnan(first):
            raise ef.InputError(f"{what} has numbers that this distribution does not allow.")
        ends = np.array([max(first, bounds[0]), min(last, bounds[1])], float)
        # Far in the upper tail, only the share above keeps its digits.
        upper = own("cdf")(ends[0]) > 0.5
        shares = (own("sf", "ccdf") if upper else own("cdf"))(ends)
        inverse = own("isf", "iccdf") if upper else own("ppf", "icdf")
        mass = abs(shares[1] - shares[0])
        log_density = own("logpdf")

        def quantile(share: Array) -> Array:
            return np.clip(inverse(shares[0] + share * (shares[1] - shares[0])), *ends)

        low, high = quantile(np.array([_TAIL, 1 - _TAIL])).tolist()
        if not (ends[0] < ends[1] and mass > 0 and -np.inf < low < high < np.inf):
            raise ef.InputError(
                f"{what} has no weight within the bounds [{bounds[0]:g}, {bounds[1]:g}]. In "
                "SciPy a distribution's last two numbers are its loc and its scale."
            )
        cut = lambda x: log_density(x) - math.log(mass)  # noqa: E731
        return cls(_text(given), float(ends[0]), float(ends[1]), cut, quantile, (low, high))


def _text(given: Any) -> str:
    if not hasattr(given, "dist"):
        return str(given)
    numbers = [np.asarray(x).tolist() for x in (*given.args, *given.kwds.values())]
    names = [""] * len(given.args) + [f"{name}=" for name in given.kwds]
    return f"{given.dist.name}({', '.join(map('{}{}'.format, names, numbers))})"


def _parsed(what: str, text: str) -> Any:
    """The distribution that a text names. Nothing in it is evaluated as Python."""
    from scipy import stats

    known = [name for name, x in vars(stats).items() if isinstance(x, stats.rv_continuous)]
    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        name = ast.unparse(call.func).removeprefix("scipy.").removeprefix("stats.")
        numbers = list(map(_number, call.args))
        keywords = {keyword.arg: _number(keyword.value) for keyword in call.keywords}
    except (SyntaxError, AttributeError, LookupError, ValueError, ArithmeticError, TypeError):
        raise ef.InputError(
            f"{what} is {text!r:.80}, but must be a pair of bounds or a distribution of "
            "scipy.stats with its numbers, such as 'lognorm(0.5, scale=1.5)'."
        ) from None
    if name not in known:
        raise ef.InputError.unknown(f"continuous distribution in {what}", name, known)
    try:
        return getattr(stats, name)(*numbers, **keywords)
    except TypeError:
        takes = ", ".join(filter(None, [getattr(stats, name).shapes, "loc=0, scale=1"]))
        raise ef.InputError(f"{what} is {text!r:.80}, but SciPy has {name}({takes}).") from None


def _number(node: Any) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return list(map(_number, node.elts))
    if isinstance(node, ast.UnaryOp):
        return _ARITHMETIC[type(node.op)](_number(node.operand))
    if isinstance(node, ast.BinOp):
        return _ARITHMETIC[type(node.op)](_number(node.left), _number(node.right))
    if isinstance(node, ast.Call):
        return _FUNCTIONS[ast.unparse(node.func)](*map(_number, node.args))
    return float(ast.unparse(node))
