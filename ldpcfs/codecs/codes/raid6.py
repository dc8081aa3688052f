"""EVENODD, the two-erasure array code as given by Stoian and Stoichescu."""

from itertools import count

from ..code import Code, number_cells


def build(disks: int, parity: int = 2, rows: int = 256) -> Code:
    """Stack as many independent arrays as fit in `rows`.

    Imaginary zero disks pad the data columns to a prime; an array has one row fewer than that.
    """
    assert parity == 2
    data_disks = disks - 2
    prime = next(n for n in count(max(data_disks, 3)) if all(n % d for d in range(2, n)))
    height = prime - 1
    tops = range(0, max(rows // height, 1) * height, height)

    def diagonal(top: int, index: int) -> list[tuple[int, int]]:
        cells = (((index - column) % prime, column) for column in range(data_disks))
        return [(top + row, column) for row, column in cells if row != height]

    checks = []
    for top in tops:
        adjuster = (top, -1)
        checks += [[(top + row, disk) for disk in range(disks - 1)] for row in range(height)]
        checks.append([adjuster, *diagonal(top, height)])
        checks += [[adjuster, (top + row, disks - 1), *diagonal(top, row)] for row in range(height)]
    columns = [[(row, column) for row in range(tops.stop)] for column in range(disks)]
    data = [cell for column in columns[:data_disks] for cell in column]
    return number_cells("raid6", 2, data, columns, checks, parameters={"prime": prime})
