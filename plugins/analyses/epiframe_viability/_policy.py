"""Feedback rules from a kernel's Dataset: its policy, interpolated between the nodes."""

import json
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import epiframe as ef


def policy(kernel: xr.Dataset, *, worst: bool = False) -> dict[str, Callable[[Any, Any, Any], Any]]:
    """A feedback rule for each control, for `model.with_params(**policy(kernel))`.

    Each is continuous in the state. Off the grid it takes the value at the nearest point on it.

    Args:
        kernel: A result of `viability`, fresh or loaded. Of a batch, select one run first.
        worst: Whether to add a rule for each disturbance, which does this policy the most harm.
    """
    if not isinstance(kernel, xr.Dataset) or "axes" not in kernel.attrs:
        found = kernel.attrs.get("analysis") if isinstance(kernel, xr.Dataset) else None
        raise ef.InputError(
            "policy needs the Dataset that viability returns for a grid, but got "
            + (f"a result of {found!r}." if found else f"a {type(kernel).__name__}.")
        )
    axes = json.loads(kernel.attrs["axes"])
    if runs := [dim for dim in json.loads(kernel.attrs.get("over", "[]")) if dim in kernel.dims]:
        raise ef.InputError(
            f"policy needs one kernel, but this result has one for each {' and '.join(runs)}. "
            f"Select one first, as in kernel.isel({runs[0]}=0)."
        )
    for axis in axes:
        gaps = np.diff(np.atleast_1d(kernel[axis])) if axis in kernel.dims else np.empty(0)
        if not len(gaps) or gaps[0] <= 0 or not np.allclose(gaps, gaps[0], rtol=0.01, atol=0):
            raise ef.InputError(
                f"policy needs the kernel on its whole grid, but the axis {axis!r} has been "
                "selected from or reordered. Pass the result as viability returned it."
            )
    roles = ("control", "disturbance")[: 1 + bool(worst)]
    tables = {
        x.attrs[role]: x for x in kernel.data_vars.values() for role in roles if role in x.attrs
    }
    if any(table.isnull().any() for table in tables.values()):
        raise ef.InputError("This kernel's policy holds NaN, as when its run of a batch failed.")
    return {name: _rule(table.transpose(*axes, ...), axes) for name, table in tables.items()}


def _rule(table: xr.DataArray, axes: list[str]) -> Callable[[Any, Any, Any], Any]:
    shape = table.shape[: len(axes)]
    own_shape = table.shape[len(axes) :]
    values = np.array(table, float).reshape(int(np.prod(shape)), -1)
    low, high = np.array([table[axis].values[[0, -1]] for axis in axes]).T
    last = np.array(shape) - 1
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    corners = np.array(list(product((0, 1), repeat=len(axes))))

    def least_effort(t: object, y: Mapping[str, jax.Array], p: object) -> jax.Array:
        state = jnp.stack([y[axis] for axis in axes])
        cells = jnp.clip((state - low) / (high - low) * last, 0, last)
        below = jnp.minimum(jnp.floor(cells), last - 1)
        nodes = (below @ strides).astype(int) + corners @ strides
        blend = jnp.asarray(values).at[nodes].get(mode="clip")
        # One axis at a time, so that equal corners give their own value and never one past a bound.
        for axis in range(len(axes)):
            lower, upper = jnp.split(blend, 2)
            blend = lower + (cells - below)[axis] * (upper - lower)
        return blend.reshape(own_shape)

    return least_effort
