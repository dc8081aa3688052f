"""Loading the compiled code before a user's request has to wait for it."""

from .checksums import compiled_hasher
from .layout import Layout


def warm_up(layout: Layout) -> None:
    """The first call on a machine compiles, which takes some seconds; later ones read a cache."""
    cells = layout.new_cells()
    compiled_hasher()(cells, layout.every_cell, layout.every_cell)
    layout.planner.encode(cells)


def compile_all(layout: Layout) -> None:
    """Also what only a rebuild needs, so that a mount never has to compile while it serves."""
    from ..codecs.engine.repair_planner import fewest_reads

    warm_up(layout)
    erased = layout.code.erased_by([0])
    fewest_reads(layout.planner, erased, erased, layout.padding(layout.capacity))
