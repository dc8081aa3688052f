"""Loading the compiled code before a user's request has to wait for it."""

from .checksums import compiled_hasher
from .layout import Layout


def warm_up(layout: Layout) -> None:
    """The first call on a machine compiles, which takes some seconds; later ones read a cache."""
    from ..codecs.frugal import fewest_reads

    cells = layout.new_cells()
    compiled_hasher()(cells, layout.every_cell, layout.every_cell)
    layout.planner.encode(cells)
    erased = layout.code.erased_by([0])
    fewest_reads(layout.planner, erased, erased, layout.padding(layout.capacity))
