"""Loading the compiled code before a user's request has to wait for it."""

from ..codecs.catalog import build_code
from .checksums import compiled_hasher
from .layout import Layout


def warm_up(layout: Layout) -> None:
    """The first call on a machine compiles, which takes some seconds; later ones read a cache."""
    cells = layout.new_cells()
    compiled_hasher()(cells, layout.every_cell, layout.every_cell)
    layout.planner.encode(cells)
    # Encoding may have used the tile kernel, and a small degraded read never does.
    erased = layout.code.erased_by([0])
    layout.planner.plan(erased, layout.every_cell == layout.columns[0][0]).run(cells)


def compile_all(layout: Layout) -> None:
    """Also what only a rebuild needs, so that a mount never has to compile while it serves."""
    from ..codecs.engine.repair_planner import fewest_reads

    warm_up(layout)
    erased = layout.code.erased_by([0])
    fewest_reads(layout.planner, erased, erased, layout.padding(layout.capacity))


def compile_for_any_pool() -> None:
    """For an installer to call. Parity 4 is the least that uses both kernels."""
    compile_all(Layout(1, build_code("ldpc2d", 8, 4)))
