"""Small symmetric systems, for use inside kernels, where there is no LAPACK.

Only the lower triangle of the leading `size` rows and columns is read or written.
"""

import numpy as np

from bscontrol.numerics.jit import kernel_part
from hw_drivers.array import Floats


@kernel_part
def factorise(matrix: Floats, size: int) -> bool:
    """Replace the matrix by L, with L·Lᵀ equal to it. False unless it is positive definite."""
    for row in range(size):
        for column in range(row + 1):
            value = matrix[row, column]
            for inner in range(column):
                value -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            elif value > 0:
                matrix[row, row] = np.sqrt(value)
            else:
                return False
    return True


@kernel_part
def solve(factor: Floats, size: int, vector: Floats) -> float:
    """Replace b by the x with L·Lᵀ·x = b, and return bᵀx."""
    product = 0.0
    for row in range(size):
        value = vector[row]
        for inner in range(row):
            value -= factor[row, inner] * vector[inner]
        vector[row] = value / factor[row, row]
        product += vector[row] * vector[row]
    for row in range(size - 1, -1, -1):
        value = vector[row] / factor[row, row]
        vector[row] = value
        for inner in range(row):
            vector[inner] -= factor[row, inner] * value
    return product
