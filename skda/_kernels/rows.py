"""Loops over chosen rows of a matrix, which is a 2-D array or CSR's (data, indices, indptr).

Only the four operations at the top know which. What they give for a row depends on that row
alone, never on its place or its neighbours, so neither threads nor ranks can change it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from skda._kernels.jit import kernel, vector_kernel
from skda._kernels.lanes import add_into, load, multiply_add, prefetch, zeros
from skda._typing import Array, Matrix

# Products are summed over this many columns at a time, which keeps the operands in cache.
_STRIP = 1024
_TILE_ROWS = 8
_BATCH_ROWS = 64


def _by_layout(dense: Callable[..., Any], csr: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function for kernels that compiles to one of the two, by its first argument."""

    def either(X: Matrix, *others: Any) -> Any:
        return (csr if isinstance(X, tuple) else dense)(X, *others)

    def choose(X, *others):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN002, ANN202
        chosen = dense if isinstance(X, types.Array) else csr
        return lambda X, *others: chosen(X, *others)

    overload(either)(choose)
    return either


@vector_kernel
def _dense_moments(X: Array, row: int, direction: Array, scratch: Array) -> tuple[float, float]:
    square = along = 0.0
    for j in range(X.shape[1]):
        value = np.float64(X[row, j])
        square += value * value
        along += value * direction[j]
    return square, along


@kernel
def _csr_moments(X: Matrix, row: int, direction: Array, scratch: Array) -> tuple[float, float]:
    data, columns, starts = X
    square = along = 0.0
    for entry in range(starts[row], starts[row + 1]):  # CSR may hold a column more than once
        scratch[columns[entry]] += data[entry]
    for entry in range(starts[row], starts[row + 1]):
        j = columns[entry]
        square += scratch[j] * scratch[j]
        along += scratch[j] * direction[j]
        scratch[j] = 0.0
    return square, along


@vector_kernel
def _dense_dot(X: Array, row: int, vectors: Array, which: int) -> float:
    total = 0.0
    for j in range(X.shape[1]):
        total += X[row, j] * vectors[which, j]
    return total


@kernel
def _csr_dot(X: Matrix, row: int, vectors: Array, which: int) -> float:
    data, columns, starts = X
    total = 0.0
    for entry in range(starts[row], starts[row + 1]):
        total += data[entry] * vectors[which, columns[entry]]
    return total


@vector_kernel
def _dense_add(X: Array, row: int, factor: float, sums: Array, which: int) -> None:
    for j in range(X.shape[1]):
        sums[which, j] += factor * X[row, j]


@kernel
def _csr_add(X: Matrix, row: int, factor: float, sums: Array, which: int) -> None:
    data, columns, starts = X
    for entry in range(starts[row], starts[row + 1]):
        sums[which, columns[entry]] += factor * data[entry]


@kernel
def _dense_products(X: Array, rows: Array, first: int, panels: Array, out: Array) -> None:
    last = len(rows) - 1  # it stands in for the missing rows of the final tile
    line = panels.shape[2]
    for strip in range(0, X.shape[1], _STRIP):
        end = min(strip + _STRIP, X.shape[1])
        for p in range(len(panels)):
            for i in range(0, min(len(out), len(rows) - first), _TILE_ROWS):
                at = first + i
                r0, r1 = rows[at], rows[min(at + 1, last)]
                r2, r3 = rows[min(at + 2, last)], rows[min(at + 3, last)]
                r4, r5 = rows[min(at + 4, last)], rows[min(at + 5, last)]
                r6, r7 = rows[min(at + 6, last)], rows[min(at + 7, last)]
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(panels)
                for start in range(strip, end, line):
                    if p == 0:
                        for ahead in range(_TILE_ROWS, 2 * _TILE_ROWS):
                            prefetch(X, rows[min(at + ahead, last)], start)
                    for j in range(np.uint64(start), np.uint64(min(start + line, end))):
                        column = load(panels, p, j)
                        s0 = multiply_add(X[r0, j], column, s0)
                        s1 = multiply_add(X[r1, j], column, s1)
                        s2 = multiply_add(X[r2, j], column, s2)
                        s3 = multiply_add(X[r3, j], column, s3)
                        s4 = multiply_add(X[r4, j], column, s4)
                        s5 = multiply_add(X[r5, j], column, s5)
                        s6 = multiply_add(X[r6, j], column, s6)
                        s7 = multiply_add(X[r7, j], column, s7)
                for offset, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                    add_into(out, i + offset, p, total)


@kernel
def _csr_products(X: Matrix, rows: Array, first: int, panels: Array, out: Array) -> None:
    data, columns, starts = X
    for p in range(len(panels)):
        for i in range(min(len(out), len(rows) - first)):
            row = rows[first + i]
            total = zeros(panels)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total = multiply_add(data[entry], load(panels, p, columns[entry]), total)
            add_into(out, i, p, total)


_moments = _by_layout(_dense_moments, _csr_moments)
_dot = _by_layout(_dense_dot, _csr_dot)
_add = _by_layout(_dense_add, _csr_add)
_add_products = _by_layout(_dense_products, _csr_products)


def make_scratch(panels: Array) -> Array:
    """Return room for the products of one batch of rows."""
    return np.empty((_BATCH_ROWS, len(panels), panels.shape[2]), panels.dtype)


def product_error(X: Matrix, dtype: np.dtype) -> float:
    """Return the most that rounding can change the product of two unit vectors."""
    if isinstance(X, tuple):
        n_additions = np.diff(X[2]).max(initial=0)
    else:
        n_additions = min(X.shape[1], _STRIP) + X.shape[1] // _STRIP
    return (n_additions / 2 + 4) * float(np.finfo(dtype).eps)


@kernel
def _batch_products(X: Matrix, rows: Array, first: int, panels: Array, scratch: Array) -> Array:
    """Multiply a batch of `rows`, from `first` on, by the vectors in `panels`."""
    flat = scratch.reshape(len(scratch), -1)
    for i in range(flat.shape[0]):
        for j in range(flat.shape[1]):
            flat[i, j] = 0
    _add_products(X, rows, first, panels, scratch)
    return flat


@kernel
def measure(
    X: Matrix, rows: Array, direction: Array, scratch: Array, squares: Array, along: Array
) -> None:
    """Find each row's squared length and its product with `direction`, in float64."""
    for i in range(len(rows)):
        squares[i], along[i] = _moments(X, rows[i], direction, scratch)


@kernel
def own_products(X: Matrix, rows: Array, vectors: Array, labels: Array, out: Array) -> None:
    """Multiply each row by the vector that its label names, in float64."""
    for i in range(len(rows)):
        out[i] = _dot(X, rows[i], vectors, labels[i])


@kernel
def accumulate(X: Matrix, rows: Array, factors: Array, labels: Array, sums: Array) -> None:
    """Add each row, times its factor, to the sum that its label names."""
    for i in range(len(rows)):
        _add(X, rows[i], factors[i], sums, labels[i])


@kernel
def products(
    X: Matrix, rows: Array, factors: Array, panels: Array, scratch: Array, out: Array
) -> None:
    """Multiply each row, times its factor, by every vector in `panels`."""
    for first in range(0, len(rows), _BATCH_ROWS):
        batch = _batch_products(X, rows, first, panels, scratch)
        for i in range(first, min(first + _BATCH_ROWS, len(rows))):
            for j in range(out.shape[1]):
                out[i, j] = batch[i - first, j] * factors[i]


@kernel
def _angle_between(near: float, far: float) -> float:
    """Bound acos(far) - acos(near) from below by its sine, which is far cheaper."""
    near, far = min(max(near, -1.0), 1.0), min(max(far, -1.0), 1.0)
    return math.sqrt(1 - far * far) * near - far * math.sqrt(1 - near * near)


@kernel
def nearest(
    X: Matrix,
    rows: Array,
    inverse_norms: Array,
    panels: Array,
    centres: Array,
    error: float,
    scratch: Array,
    labels: Array,
    margins: Array,
) -> None:
    """Find each row's nearest unit centre, and an angle by which it is surely the nearest.

    Cosines from `panels` may be out by `error`. Closer calls are settled in float64 with
    `centres`, and a true tie goes to the first.
    """
    for first in range(0, len(rows), _BATCH_ROWS):
        batch = _batch_products(X, rows, first, panels, scratch)
        for i in range(first, min(first + _BATCH_ROWS, len(rows))):
            label, best, second = 0, batch[i - first, 0], batch.dtype.type(-np.inf)
            for j in range(1, len(centres)):
                value = batch[i - first, j]
                second = max(second, min(best, value))
                label = j if value > best else label
                best = max(best, value)
            near, far = best * inverse_norms[i] - error, second * inverse_norms[i] + error
            if near > far:
                labels[i], margins[i] = label, _angle_between(near, far)
                continue
            top = -np.inf
            for j in range(len(centres)):
                if batch[i - first, j] * inverse_norms[i] + error >= near:
                    exact = _dot(X, rows[i], centres, j)
                    if exact > top:
                        label, top = j, exact
            labels[i], margins[i] = label, 0.0
