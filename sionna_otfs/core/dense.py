"""Small dense systems of equations. XLA's own Cholesky factorisation is twenty times slower on CPU."""

from functools import reduce
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from .split import Split

Matrix = TypeVar("Matrix", Split, tf.Tensor)

# Products of fewer rows are no faster than elimination, and each piece is a loop for XLA to compile.
_SMALLEST_HALF, _MOST_PIECES = 16, 16


def inverse_factor(matrix: Matrix, least_pivot: tf.Tensor | float) -> Matrix:
    """F, the inverse of the Cholesky factor of ``[batch, n, n, ...]``, so that the matrix's inverse is F^H F.

    It is Gaussian elimination of ``[matrix, I]``, in which each column that is cleared makes room for one of the
    right half. A pivot that rounding has pushed under `least_pivot` is raised to it. Any further axes hold more
    matrices, which is faster than the first axis if they are very small.
    """
    components = tf.nest.flatten(matrix)  # real, and perhaps imaginary
    size, dtype = components[0].shape[1], components[0].dtype
    columns = tf.reshape(tf.range(size), [size] + [1] * (components[0].shape.rank - 3))
    rows = columns[:, None]

    def pivot_row(a: list[tf.Tensor], index: tf.Tensor) -> list[tf.Tensor]:
        row = [tf.gather(x, index, axis=1) for x in a]
        scale = tf.math.rsqrt(tf.maximum(tf.gather(row[0], index, axis=1)[:, None], least_pivot))
        return [scale * tf.where(columns == index, tf.constant(one, dtype), x) for x, one in zip(row, (1, 0))]

    # The row is carried from one step to the next, or XLA would compute it again for every element.
    def eliminate(index: tf.Tensor, a: list[tf.Tensor], row: list[tf.Tensor]) -> tuple[Any, ...]:
        across, down = [x[:, None] for x in row], [x[:, :, None] * tf.cast(rows > index, dtype) for x in row]
        update = Split(*down).conj_times(Split(*across)) if len(row) == 2 else [down[0] * across[0]]
        kept = tf.cast((columns != index) | (rows < index), dtype)
        a = [tf.where(rows == index, new, kept * old - change) for new, old, change in zip(across, a, update)]
        return index + 1, a, pivot_row(a, tf.minimum(index + 1, size - 1))

    start = (0, components, pivot_row(components, tf.constant(0)))
    eliminated = tf.while_loop(lambda index, *_: index < size, eliminate, start, maximum_iterations=size)[1]
    return tf.nest.pack_sequence_as(matrix, [x * tf.cast(rows >= columns, dtype) for x in eliminated])


def large_inverse_factor(matrix: tf.Tensor, least_pivot: float) -> tf.Tensor:
    """`inverse_factor` of real ``[batch, n, n]`` by halves, so that matrix products do nearly all the work."""
    smallest = max(_SMALLEST_HALF, -(-matrix.shape[1] // _MOST_PIECES))

    def factor(a: tf.Tensor) -> tf.Tensor:
        size, half = a.shape[1], a.shape[1] // 2
        if size <= smallest:
            return inverse_factor(a, least_pivot)
        first = factor(a[:, :half, :half])
        below = tf.matmul(a[:, half:, :half], first, transpose_b=True)
        second = factor(a[:, half:, half:] - tf.matmul(below, below, transpose_b=True))
        upper = tf.pad(first, [[0, 0], [0, 0], [0, size - half]])
        return tf.concat([upper, tf.concat([-second @ (below @ first), second], axis=2)], axis=1)

    return factor(matrix)


def ridge(design: tf.Tensor, observed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The LMMSE estimate of x, and its error variances, for ``observed = design x + noise``.

    x and the noise are white with unit variance. Shapes are ``[batch, m, n]`` and ``[batch, m]``.
    """
    normal = tf.matmul(design, design, adjoint_a=True)
    # A little more than the identity keeps the pivots above the rounding errors.
    loading = 1 + (1e-14 if design.dtype == tf.complex128 else 2e-6) * tf.linalg.diag_part(normal)
    factor = inverse_factor(Split.of(normal + tf.linalg.diag(loading)), 1.0)

    def solved(residual: tf.Tensor, x: tf.Tensor | float) -> tf.Tensor:
        gradient = tf.matmul(design, residual, adjoint_a=True) - loading[..., None] * x
        return x + tf.matmul(factor.joined(), factor.joined() @ gradient, adjoint_a=True)

    x = solved(observed[..., None], 0.0)
    x = solved(observed[..., None] - design @ x, x)  # which removes the first solution's rounding errors
    return x[..., 0], tf.reduce_sum(factor.power(), axis=1)


# Very small matrices, ``[batch, row, column, ...]``, and their vectors, ``[batch, row, ...]``


def product(matrix: Split, other: Split) -> Split:
    """With a vector or a matrix."""
    is_vector = other.re.shape.rank < matrix.re.shape.rank
    columns = matrix if is_vector else matrix.map(lambda x: x[:, :, :, None])
    terms = zip(*(tf.unstack(x, axis=2) for x in columns), *(tf.unstack(x[:, None], axis=2) for x in other))
    return reduce(Split.plus, [Split(*term[:2]).times(Split(*term[2:])) for term in terms])


def gram(rows: Split) -> Split:
    """``rows^H rows``."""
    each = map(Split, *(tf.unstack(x, axis=1) for x in rows))
    return reduce(
        Split.plus, [row.map(lambda x: x[:, :, None]).conj_times(row.map(lambda x: x[:, None])) for row in each]
    )


def inverse(matrix: Split) -> Split:
    """Of positive definite matrices."""
    if matrix.re.shape[1] == 1:
        return Split(1 / matrix.re, tf.zeros_like(matrix.re))
    return gram(inverse_factor(matrix, 1e-30))


def diagonal(x: tf.Tensor) -> tf.Tensor:
    return tf.stack([x[:, row, row] for row in range(x.shape[1])], axis=1)


def loaded(matrix: Split, loading: tf.Tensor) -> Split:
    """With ``loading[batch, row or 1, ...]`` added to its diagonal."""
    identity = np.eye(matrix.re.shape[1]).reshape(*matrix.re.shape[1:3], *[1] * (matrix.re.shape.rank - 3))
    re = matrix.re + loading[:, None] * identity
    return Split(re, matrix.im + tf.zeros_like(re))


def packed(hermitian: Split) -> tf.Tensor:
    """As one real matrix, since its real part is symmetric and its imaginary part the opposite."""
    return hermitian.re + hermitian.im


def unpacked(x: tf.Tensor) -> Split:
    """The inverse of `packed`."""
    mirrored = tf.transpose(x, [0, 2, 1, *range(3, x.shape.rank)])
    return Split((x + mirrored) / 2, (x - mirrored) / 2)
