"""The Mojette transform as an array code: Arslan's Constructions 3.3 and 3.5.

The data grid is not stored. Each disk holds one projection of it, and Katz's criterion proves the
guarantee.
"""

from collections import defaultdict

from ..catalog import MAX_TOLERATES, Settings, require_fit
from ..code import Code, number_cells
from .constructions.projections import directions, spare_projections

Cell = tuple[str, int, int]


def build(disks: int, parity: int, construction: object = "3.3", rows: int = 256) -> Code:
    """The shortest projection has about `rows` bins. Bins that no cell falls in are left out."""
    projections = directions(disks, construction)
    step = projections[0][1]
    height, width = max(rows // step, 1), step * (disks - parity)
    data = [("grid", row, column) for column in range(width) for row in range(height)]
    columns: list[list[Cell]] = []
    checks: list[list[Cell]] = []
    for disk, (p, q) in enumerate(projections):
        bins: dict[int, list[Cell]] = defaultdict(list)
        for cell in data:
            bins[cell[1] * q + cell[2] * p].append(cell)
        columns.append([("bin", disk, index) for index in sorted(bins)])
        checks += [[cell, *bins[cell[2]]] for cell in columns[-1]]
    require_fit("mojette", len(data) + len(checks), "use fewer disks, or construction 3.3")
    parameters = {
        "construction": str(construction),
        "grid": [height, width],
        "directions": [list(direction) for direction in projections],
    }
    tolerates = min(spare_projections(projections, height, width), MAX_TOLERATES)
    return number_cells("mojette", tolerates, data, columns, checks, parameters=parameters)


def settings(code: Code) -> Settings:
    (_, width), step = code.parameters["grid"], code.parameters["directions"][0][1]
    construction = code.parameters["construction"]
    return code.width - width // step, {} if construction == "3.3" else {
        "construction": construction
    }
