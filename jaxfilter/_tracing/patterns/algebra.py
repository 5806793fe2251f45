"""Operations on patterns, which are boolean matrices with a column for each unknown."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from jaxfilter._tracing.patterns.values import Shape, Value, numbered

Patterns = list[csr_array | None]  # None stands for a value that depends on no unknown


class TooDense(Exception):
    """The pattern, or one on the way to it, has about `entries` entries, which is too many."""

    def __init__(self, entries: int, cause: str = "") -> None:
        super().__init__(entries, cause)
        self.entries, self.cause = entries, cause

    def __str__(self) -> str:
        return f"about {self.entries:,} entries, from {self.cause}"


@dataclasses.dataclass
class Algebra:
    """Operations on patterns, each of which refuses before it allocates too large a result."""

    most_entries: int
    met_unknown_indices: bool = False

    def allows(self, entries: int, rows: int) -> bool:
        # A hidden layer can hold far more entries than the Jacobian, but only a few in each row.
        limit = max(4 * self.most_entries, 2**16)
        return rows <= max(limit, 2**24) and entries <= max(limit, min(16 * rows, 2**26))

    def check(self, entries: int, rows: int) -> None:
        if not self.allows(entries, rows):
            raise TooDense(int(max(entries, rows)))

    def union(self, patterns: Iterable[csr_array | None]) -> csr_array | None:
        total = None
        for pattern in patterns:
            if pattern is not None and pattern is not total:
                total = pattern if total is None else total + pattern
                self.check(total.nnz, total.shape[0])
        return total

    def take(self, pattern: csr_array, rows: np.ndarray) -> csr_array:
        """The given rows, where −1 gives an empty one."""
        rows = np.ravel(rows)
        lengths = np.pad(np.diff(pattern.indptr), (0, 1)).astype(np.int64)[rows]
        self.check(lengths.sum(), rows.size)
        taken, starts = pattern[rows[rows >= 0]], np.pad(np.cumsum(lengths), (1, 0))
        arrays = taken.data, taken.indices, starts.astype(taken.indptr.dtype)
        return csr_array(arrays, shape=(rows.size, pattern.shape[1]))

    def product(self, left: csr_array, right: csr_array) -> csr_array:
        terms = np.minimum(left @ np.diff(right.indptr).astype(np.int64), right.shape[1])
        bound = terms.sum()
        if bound and not self.allows(bound, len(terms)):
            # Many terms may fall on the same entry. A sample of the rows shows how many do.
            draws = np.random.default_rng(0).integers(bound, size=32)
            rows = np.searchsorted(np.cumsum(terms), draws, side="right")
            share = np.mean([(left[[row]] @ right).nnz / terms[row] for row in rows])
            self.check(int(share * bound), len(terms))
        return left @ right

    def send(self, pattern: csr_array, rows: Any, targets: Any, size: int) -> csr_array:
        """Add each of the rows to its target, in a pattern of `size` rows. Skip any with a −1."""
        rows, targets = np.broadcast_arrays(rows, targets)
        kept = (rows >= 0) & (targets >= 0)
        return self.product(ones_at(targets[kept], rows[kept], (size, pattern.shape[0])), pattern)

    def merge(self, value: Value, axes: Sequence[int]) -> tuple[csr_array, np.ndarray]:
        """The union along `axes`, and the row of it that each element went into."""
        groups = groups_along(value.shape, axes)
        size = math.prod(n for axis, n in enumerate(value.shape) if axis not in axes)
        return self.send(value.pattern, numbered(value.shape), groups, size), groups


def ones_at(rows: np.ndarray, columns: np.ndarray, shape: Shape) -> csr_array:
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def stacked(values: Sequence[Value], width: int) -> csr_array:
    """The patterns of all the values, one below the other."""
    blocks = [
        csr_array((v.size, width), dtype=bool) if v.pattern is None else v.pattern for v in values
    ]
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack([csr_array((0, width), dtype=bool), *blocks], format="csr")


def width_of(values: Sequence[Value]) -> int:
    return next(v.pattern.shape[1] for v in values if v.pattern is not None)


def groups_along(shape: Shape, axes: Sequence[int]) -> np.ndarray:
    """A number for each element, which is shared by those that differ only along `axes`."""
    return np.broadcast_to(
        numbered(tuple(1 if a in axes else n for a, n in enumerate(shape))), shape
    )


def entries_in(patterns: Patterns) -> int:
    return sum(pattern.nnz for pattern in patterns if pattern is not None)


def identity(size: int) -> csr_array:
    return sparse.eye_array(size, dtype=bool, format="csr")


def vstack(*blocks: csr_array) -> csr_array:
    return sparse.vstack(blocks, format="csr")


def split(pattern: csr_array, sizes: Sequence[int]) -> Patterns:
    return [pattern[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
