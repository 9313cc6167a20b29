"""Dense kernels on padded arrays. A call to BLAS would cost more than a whole small pivot."""

from fedsitl.model.arrays import Floats
from fedsitl.model.quantile.solver.compilation import step
from fedsitl.model.quantile.solver.lanes import WIDTH, Lanes, broadcast, load, store, total


@step
def padded(length: int) -> int:
    """The next whole number of `Lanes`."""
    return (length + WIDTH - 1) & -WIDTH


@step
def fill(vector: Floats, value: float) -> None:
    """vector[:] = value."""
    for i in range(0, len(vector), WIDTH):
        store(vector, i, value)


@step
def dot(left: Floats, right: Floats) -> float:
    """left · right."""
    products = load(left, 0) * load(right, 0)
    for i in range(WIDTH, len(left), WIDTH):
        products += load(left, i) * load(right, i)
    return total(products)


@step
def add_scaled(vector: Floats, factor: float, other: Floats) -> None:
    """vector += factor × other."""
    for i in range(0, len(vector), WIDTH):
        store(vector, i, load(vector, i) + factor * load(other, i))


@step
def scale(vector: Floats, factor: float) -> None:
    """vector *= factor."""
    for i in range(0, len(vector), WIDTH):
        store(vector, i, factor * load(vector, i))


@step
def panel_product(panels: Floats, first: int, factors: Floats) -> Lanes:
    """x·factors for the patients from `first` on, whose rows make up one panel."""
    p = panels.shape[1]
    even = odd = broadcast(0.0)  # two sums, so that neither waits for the other
    for k in range(0, p, 2):
        even += load(panels, first * p + k * WIDTH) * factors[k]
        odd += load(panels, first * p + (k + 1) * WIDTH) * factors[k + 1]
    return even + odd


@step
def put_in_panel(panels: Floats, place: int, row: Floats) -> None:
    """Write a design row into its `place` among the panels."""
    for k in range(panels.shape[1]):
        panels[place // WIDTH, k, place % WIDTH] = row[k]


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
        if best != k:  # adding the better row serves as well as swapping it in
            sign = 1.0 if matrix[best, k] * matrix[k, k] >= 0.0 else -1.0
            add_scaled(matrix[k], sign, matrix[best])
            add_scaled(inverse[k], sign, inverse[best])
        pivot = matrix[k, k]
        if not abs(pivot) > 1e-15:
            return False
        scale(matrix[k], 1.0 / pivot)
        scale(inverse[k], 1.0 / pivot)
        for row in range(p):
            if row != k:
                factor = -matrix[row, k]
                add_scaled(matrix[row], factor, matrix[k])
                add_scaled(inverse[row], factor, inverse[k])
    return True
