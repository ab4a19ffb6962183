"""Small dense linear algebra. Results are approximate; callers bound their errors.

BLAS and LAPACK are avoided because their last bits depend on a node's threads and settings.
"""

import math

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints, kernel, routine

_LEAST_PIVOT = 1e-300  # A smaller one's reciprocal could overflow.
_MOST_SWEEPS = 20  # Jacobi sweeps converge quadratically, so this only bounds the time.
# A row this much shorter than another is rounding noise, which no rotation would settle.
_NOISE_RATIO = 1e-12
_ORTHOGONAL = 1e-14  # The cosine at which a decomposition stops: near working precision.
_LEAST_SINGULAR_VALUE = 1e-150  # A smaller one's square could underflow.


@routine
def copy_rows(source: Floats, target: Floats) -> None:
    """Assigning a slice would take seconds to compile."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@routine
def multiply(left: Floats, right: Floats, out: Floats) -> None:
    """``out = left @ right``, in a fixed order of operations and skipping zeros."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
        for k in range(right.shape[0]):
            factor = left[i, k]
            if factor != 0.0:
                for j in range(out.shape[1]):
                    out[i, j] += factor * right[k, j]


@routine
def invert_rows(matrix: Floats, rows: Ints, out: Floats, work: Floats) -> bool:
    """``out`` is the inverse of ``matrix[rows]``, by Gauss-Jordan elimination; False if
    singular."""
    n = len(rows)
    for i in range(n):
        for j in range(n):
            work[i, j] = matrix[rows[i], j]
            out[i, j] = 1.0 if i == j else 0.0
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(work[i, k]) > abs(work[pivot, k]):
                pivot = i
        lead = work[pivot, k]
        if not abs(lead) > _LEAST_PIVOT:
            return False
        if pivot != k or lead != 1.0:
            for j in range(n):
                work[pivot, j], work[k, j] = work[k, j], work[pivot, j] / lead
                out[pivot, j], out[k, j] = out[k, j], out[pivot, j] / lead
        for i in range(n):
            factor = work[i, k]
            if i != k and factor != 0.0:
                for j in range(n):
                    work[i, j] -= factor * work[k, j]
                    out[i, j] -= factor * out[k, j]
    return True


@kernel
def orthogonalise(vectors: Floats, rotation: Floats, tolerance: float) -> None:
    """Rotate the rows of ``vectors`` until they are orthogonal, and record the rotation.

    These are one-sided Jacobi rotations (Hestenes): a singular value decomposition that resolves
    thin sets. ``vectors`` is (n, length) and ``rotation`` is (n, n). Two rows count as orthogonal
    when their cosine is below ``tolerance``.
    """
    n, length = vectors.shape
    for a in range(n):
        for b in range(n):
            rotation[a, b] = 1.0 if a == b else 0.0
    for _ in range(_MOST_SWEEPS):
        settled = True
        for a in range(n):
            for b in range(a):
                aa, bb, ab = 0.0, 0.0, 0.0
                for k in range(length):
                    aa += vectors[a, k] * vectors[a, k]
                    bb += vectors[b, k] * vectors[b, k]
                    ab += vectors[a, k] * vectors[b, k]
                if abs(ab) > tolerance * (math.sqrt(aa * bb) + _NOISE_RATIO * (aa + bb)):
                    settled, ratio = False, (bb - aa) / (2.0 * ab)
                    tangent = math.copysign(1.0, ratio) / (
                        abs(ratio) + math.sqrt(1.0 + ratio * ratio)
                    )
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    for matrix in (vectors, rotation):
                        for k in range(matrix.shape[1]):
                            one, other = matrix[a, k], matrix[b, k]
                            matrix[a, k] = cosine * (one - tangent * other)
                            matrix[b, k] = cosine * (other + tangent * one)
        if settled:
            break


def product(left: Floats, right: Floats) -> Floats:
    return np.asarray((left[:, :, None] * right[None]).sum(axis=1), order="C")


def decompose(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """(W, s, V) with ``matrix ≈ W.T @ V``, V orthogonal, and W's rows orthogonal with lengths s."""
    vectors, rotation = matrix.T.copy(), np.empty((matrix.shape[1],) * 2)
    orthogonalise(vectors, rotation, _ORTHOGONAL)
    return vectors, np.sqrt((vectors * vectors).sum(axis=1)), rotation


def least_squares(matrix: Floats, targets: Floats, cutoff: float) -> Floats:
    """The least X with ``matrix @ X ≈ targets``. Singular values below
    ``cutoff`` times the largest count as zero."""
    vectors, lengths, rotation = decompose(matrix)
    kept = lengths > cutoff * lengths.max() + _LEAST_SINGULAR_VALUE
    weights = product(vectors[kept], targets) / lengths[kept, None] ** 2
    return product(rotation[kept].T, weights)
