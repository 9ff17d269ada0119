"""The compiled loop for moduli, whose real parts come first and imaginary parts after them."""

import math

from gaugeopt.kernels.compiling import COUNT, OUT_VECTOR, VECTOR, kernel
from reductions.arrays import Array


@kernel(COUNT, COUNT, VECTOR, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def huber_of_pairs(
    first: int, last: int, real: Array, imaginary: Array, numbers: Array, across: Array, up: Array
) -> float:
    """Return the envelope of a sum of moduli, and write its gradients in the two parts.

    ``numbers`` holds the stiffness and the weight.
    """
    stiffness, weight, total = numbers[0], numbers[1], 0.0
    knee, give = weight / stiffness, 0.5 / stiffness
    for e in range(first, last):
        square = real[e] * real[e] + imaginary[e] * imaginary[e]
        ratio = weight / max(math.sqrt(square), knee)
        across[e], up[e] = ratio * real[e], ratio * imaginary[e]
        total += ratio * square * (1 - give * ratio)
    return total
