"""The inner products of symmetric matrices that are sums of stars, e a' + a e' for a unit e."""

from gaugeopt.kernels.compiling import COUNT, INDICES, MATRIX, OUT_MATRIX, kernel
from reductions.arrays import Array


@kernel(COUNT, INDICES, INDICES, MATRIX, MATRIX, MATRIX, MATRIX, OUT_MATRIX)
def add_products(
    first: int,
    centres: Array,
    owners: Array,
    W: Array,
    reach: Array,
    own: Array,
    mutual: Array,
    out: Array,
) -> None:
    """Add half of <s, W t W> at the owners of some stars s and of each star t from there on.

    The s start at ``first``. ``reach`` has a column W a for each star, and ``own`` has that as a
    row for each s. ``mutual`` has a' W b,
    with a row for each s and a column for each t. Pairs of two s count half, as each comes twice.
    """
    count = len(mutual)
    for i in range(count):
        centre, row = centres[first + i], out[owners[first + i]]
        for j in range(mutual.shape[1]):
            other = centres[first + j]
            product = W[centre, other] * mutual[i, j]
            product += own[i, other] * reach[centre, first + j]
            row[owners[first + j]] += product if j >= count else product / 2
