"""Dense kernels. They replace BLAS, whose calls cost more than a whole small pivot."""

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.compilation import step


@step
def fill(vector: Floats, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@step
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@step
def add_scaled(vector: Floats, factor: float, other: Floats) -> None:
    for i in range(len(vector)):
        vector[i] += factor * other[i]


@step
def scale(vector: Floats, factor: float) -> None:
    for i in range(len(vector)):
        vector[i] *= factor


@step
def subtract_product(out: Floats, columns: Floats, factors: Floats) -> None:
    """Subtract factors[k] × column k from `out`; `columns` holds them end to end."""
    n, p = len(out), len(factors)
    whole = p - p % 4
    for k in range(0, whole, 4):
        a, b = columns[k * n :], columns[(k + 1) * n :]
        c, d = columns[(k + 2) * n :], columns[(k + 3) * n :]
        fa, fb, fc, fd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for i in range(n):
            out[i] -= fa * a[i] + fb * b[i] + fc * c[i] + fd * d[i]
    for k in range(whole, p):
        add_scaled(out, -factors[k], columns[k * n :])


@step
def invert(matrix: Floats, inverse: Floats) -> bool:
    """Gauss-Jordan elimination with row pivoting. Destroys `matrix`; False if it is singular."""
    p = len(matrix)
    for k in range(p):
        fill(inverse[k], 0.0)
        inverse[k, k] = 1.0
    for k in range(p):
        best = k
        for row in range(k + 1, p):
            if abs(matrix[row, k]) > abs(matrix[best, k]):
                best = row
        pivot = matrix[best, k]
        if not abs(pivot) > 1e-15:
            return False
        for c in range(p):
            matrix[best, c], matrix[k, c] = matrix[k, c], matrix[best, c]
            inverse[best, c], inverse[k, c] = inverse[k, c], inverse[best, c]
        scale(matrix[k], 1.0 / pivot)
        scale(inverse[k], 1.0 / pivot)
        for row in range(p):
            if row != k:
                factor = -matrix[row, k]
                add_scaled(matrix[row], factor, matrix[k])
                add_scaled(inverse[row], factor, inverse[k])
    return True
