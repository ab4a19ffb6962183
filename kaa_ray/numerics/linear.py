"""Small dense linear algebra for kernels. Results are approximate; callers bound their errors."""

from kaa_ray.numerics.jit import Floats, Ints, routine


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
        if not abs(lead) > 1e-300:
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
