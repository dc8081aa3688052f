"""Loading the compiled code before a user's request has to wait for it."""

from .checksums import checksums
from .layout import Layout


def warm_up(layout: Layout) -> None:
    """The first call on a machine compiles, which takes some seconds; later ones read a cache."""
    cells = layout.new_cells()
    checksums(cells, layout.every_cell, 0)
    layout.planner.encode(cells)
