"""The (l, n)-regular 2D LDPC array code of Cassuto and Shokrollahi, lifted with circulants.

With a prime lift and the last row fixed to zero this is a Blaum-Roth code, so any l columns can
be lost whatever the slopes are. The slopes decide how well it does against scattered damage.
"""

from collections.abc import Sequence

from ..code import Code, number_cells
from .constructions.circulants import choose_slopes


def build(disks: int, parity: int, prime: int = 257, slopes: Sequence[int] = ()) -> Code:
    if not slopes:
        # The last columns hold parity. Small slopes there keep encoding cheap.
        slopes = choose_slopes(disks, parity, prime)[::-1]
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
