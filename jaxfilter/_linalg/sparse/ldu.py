"""The factorisation A = L D U without pivoting, tile by tile. For a symmetric A, U is Lᵀ.

A tile has two sides: one for the upper triangle of A, which becomes U, and one for that of Aᵀ,
which becomes Lᵀ. A symmetric matrix needs only the first, which is then its own other side. A
diagonal tile ends as I − U⁻¹, so that the substitutions do the same with every tile.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter._arrays import Tree
from jaxfilter._linalg.sparse.matrix import Pattern, SparseMatrix, taken
from jaxfilter._linalg.sparse.sweeps import Operations, Width, sweep, swept
from jaxfilter._linalg.sparse.symbolic import Schedule, Tiling


class LDU(eqx.Module):
    tiles: Float[Array, "tiles sides width width"]
    pivots: Float[Array, "blocks width"]  # the diagonal of D, with ones for padding
    tiling: Tiling = eqx.field(static=True)

    @classmethod
    def of(
        cls, matrix: SparseMatrix, tiling: Tiling, least: Float[Array, " n"], is_symmetric: bool
    ) -> "LDU":
        """A pivot that is smaller than its entry of `least` is replaced by that, sign and all."""
        sides = 1 if is_symmetric else 2
        shape = tiling.schedule.rows.size, sides, tiling.width, tiling.width
        tiles = jnp.zeros(np.prod(shape), matrix.dtype)
        tiles = tiles.at[_places(matrix.pattern, tiling, shape)].add(
            matrix.values, mode="drop", wrap_negative_indices=False
        )
        least = taken(jnp.append(least, 1), tiling.nodes)
        tiles, pivots = swept(_factorise, tiling.schedule, [tiles.reshape(shape), least])
        return cls(tiles, pivots, tiling)

    def solve(self, rhs: Float[Array, " n"], transposed: bool = False) -> Float[Array, " n"]:
        substitute = functools.partial(_substitute, transposed=transposed)
        padded = taken(jnp.append(rhs, 0), self.tiling.nodes)
        (solution,) = swept(substitute, self.tiling.schedule, [padded], self.tiles, self.pivots)
        return taken(solution.ravel(), self.tiling.places)


def _places(pattern: Pattern, tiling: Tiling, shape: tuple[int, ...]) -> np.ndarray:
    """Where the entries belong among the tiles. Those on a side that is not kept fall outside."""
    rows, columns = tiling.places[pattern.rows], tiling.places[pattern.columns]
    (_, sides, width, _), side = shape, rows > columns
    rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    tile = tiling.tiles_at(rows // width, columns // width)
    places = np.ravel_multi_index((tile, side % sides, rows % width, columns % width), shape)
    return np.where(side < sides, places, np.prod(shape)).astype(np.int32)


def _factorise(widths: Sequence[Width], schedule: Schedule, tiles: Array, pivots: Array) -> tuple:
    """The right-looking algorithm. `pivots` first holds their least values."""

    def eliminate(each: Operations, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (tiles, pivots), row = state, each.read(schedule.rows)
        tile, found = _eliminate(each.stored, each.read(tiles), each.read(pivots, row))
        return each.write(tiles, each.numbers, tile), each.write(pivots, row, found)

    def level(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, middle, end = (schedule.stages[2 * number + i] for i in range(3))
        tiles, pivots = sweep(widths[0], first, middle, eliminate, state)

        def scale(each: Operations, tiles: Array) -> Array:
            """U_ji = D_j⁻¹ L_jj⁻¹ A_ji."""
            row, tile = each.read(schedule.rows), each.read(tiles)
            tile -= _product(
                each.stored, each.read(tiles, each.read(schedule.diagonals, row)), tile
            )
            reciprocals = each.stored(1 / each.read(pivots, row))
            return each.write(tiles, each.numbers, tile * reciprocals[:, None, :, None])

        def update(each: Operations, tiles: Array) -> Array:
            """A_ki −= L_kj D_j U_ji."""
            left, right = each.read(schedule.lefts), each.read(schedule.rights)
            weights = each.read(pivots, each.read(schedule.rows, left))[:, None, :, None]
            product = _product(
                each.stored, each.read(tiles, left) * weights, each.read(tiles, right)
            )
            return each.subtract(tiles, each.read(schedule.targets), product)

        tiles = sweep(widths[1], middle, end, scale, tiles)
        if schedule.targets.size:
            first, end = schedule.levels[number], schedule.levels[number + 1]
            tiles = sweep(widths[2], first, end, update, tiles)
        return tiles, pivots

    return _each_level(schedule, level, (tiles, pivots))


def _product(stored: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """On each side, the transpose of `left`'s other side times `right`."""
    left = stored(jnp.flip(left, 1))
    return stored(
        _total(left[:, :, k, :, None] * right[:, :, k, None] for k in range(left.shape[2]))
    )


def _eliminate(stored: Callable[[Array], Array], tile: Array, least: Array) -> tuple[Array, Array]:
    """I − U⁻¹ and the pivots of diagonal tiles, of which only the upper triangles are read."""
    tile, least, width = stored(tile), stored(least), tile.shape[2]
    places = lax.broadcasted_iota(jnp.int32, tile.shape, 3)
    identity = (places == jnp.swapaxes(places, 2, 3)).astype(tile.dtype)
    inverse, pivots = identity, []
    for k in range(width):
        row, is_small = tile[:, :, k, None], jnp.abs(tile[:, 0, k, k]) <= jnp.abs(least[:, k])
        pivots.append(stored(jnp.where(is_small, least[:, k], tile[:, 0, k, k])))
        if k < width - 1:
            upper = stored(
                jnp.where(places[:, :, :1] > k, row * (1 / pivots[k])[:, None, None, None], 0)
            )
            tile = stored(tile - jnp.swapaxes(jnp.flip(upper, 1), 2, 3) * row)
            inverse = stored(inverse - inverse[..., k, None] * upper)
    return identity - inverse, jnp.stack(pivots, 1)


def _substitute(
    widths: Sequence[Width],
    schedule: Schedule,
    x: Array,
    tiles: Array,
    pivots: Array,
    transposed: bool,
) -> tuple[Array]:
    """Solve with L, D and U in turn."""
    width, count = x.shape[1], schedule.rows.size
    upper, lower = (tiles.shape[1] - 1, 0) if transposed else (0, tiles.shape[1] - 1)

    def forward(each: Operations, x: Array) -> Array:
        tile, known = each.read(tiles)[:, lower], each.read(x, each.read(schedule.rows))
        product = _total(tile[:, k] * known[:, k, None] for k in range(width))
        return each.subtract(x, each.read(schedule.columns), product)

    def backward(each: Operations, x: Array) -> Array:
        each = each._replace(numbers=count - 1 - each.numbers)
        tile, known = each.read(tiles)[:, upper], each.read(x, each.read(schedule.columns))
        product = _total(tile[:, :, k] * known[:, k, None] for k in range(width))
        return each.subtract(x, each.read(schedule.rows), product)

    def through(stages: Array, widths: Sequence[Width], step: Callable, x: Array) -> Array:
        if None in widths:  # one at a time, the stages need not be kept apart
            return sweep(None, jnp.int32(0), jnp.int32(count), step, x)

        def level(number: Array, x: Array) -> Array:
            first, middle, end = (stages[2 * number + i] for i in range(3))
            return sweep(widths[1], middle, end, step, sweep(widths[0], first, middle, step, x))

        return _each_level(schedule, level, x)

    x = through(schedule.stages, widths[:2], forward, x) / pivots
    return (through(count - schedule.stages[::-1], widths[1::-1], backward, x),)


def _each_level(schedule: Schedule, step: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    return lax.fori_loop(np.int32(0), np.int32(schedule.levels.size - 1), step, state)


def _total(terms: Iterable[Array]) -> Array:
    """The sum, written out: XLA would give a reduction to a library, which a kernel cannot call."""
    return functools.reduce(operator.add, terms)
