"""The (l, n)-regular 2D LDPC array code of Cassuto and Shokrollahi, lifted with circulants.

With a prime lift and the last row fixed to zero this is a Blaum-Roth code, so any l columns can
be lost whatever the slopes are. The slopes decide how well it does against scattered damage.

The proof holds for every l and every odd prime p. Lost columns are the unknowns of a Vandermonde
system in the powers x^slope, modulo x^p - 1. Its determinant is a product of terms x^a + x^b, and
these share with x^p - 1 only the factor x + 1, since p is prime and a - b is no multiple of it. So
two solutions differ in each column by all zeros or all ones, and the zero row rules out the ones.
Unlike the extensions of EVENODD, whose parity columns are outside the system, it does not need 2
to be a primitive root of p, and for 257 it is not.
"""

from collections.abc import Sequence

from ..code import Code, number_cells
from .constructions.circulants import choose_slopes


def build(disks: int, parity: int, prime: int = 257, slopes: Sequence[int] = ()) -> Code:
    if not slopes:
        # The last columns hold parity. Slopes that lie close together there keep encoding cheap,
        # and with five layers or more the short cycles among them do no harm.
        first = tuple(range(parity)) if parity >= 5 else (0,)
        slopes = choose_slopes(disks, parity, prime, first)[::-1]
    columns = [[(row, column) for row in range(prime - 1)] for column in range(disks)]
    checks = [
        [
            (row, column)
            for column, slope in enumerate(slopes)
            if (row := (check - layer * slope) % prime) != prime - 1
        ]
        for layer in range(parity)
        for check in range(prime)
    ]
    data = [cell for column in columns[: disks - parity] for cell in column]
    parameters = {"prime": prime, "slopes": list(slopes)}
    return number_cells("ldpc2d", parity, data, columns, checks, parameters=parameters)
