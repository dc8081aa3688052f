"""The chance that a stripe of a real pool or shape survives."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from ... import codecs
from ...codecs.analysis.arguments import optional_module
from ...codecs.analysis.tracking import tracked
from ...codecs.catalog import DEFAULT_CODEC
from ..parameters import Location, code_options
from .report import Report, reports, table
from .values import TRIALS, seed_option, share

if TYPE_CHECKING:
    from ...codecs.code import Code

_TABLE_STEPS, _PLOT_STEPS = 8, 48


@click.command()
@click.argument("pool", nargs=-1, type=Location())
@click.option("--disks", type=int, help="Analyse a shape this wide instead of a POOL.")
@code_options(DEFAULT_CODEC)
@click.option("--dead", type=int, multiple=True, help="Dead disks; repeatable.  [default: 0, 1, 2]")
@click.option("--sectors", type=share, multiple=True, help="Share of bad sectors; repeatable.")
@click.option("--trials", type=TRIALS, default=200, show_default=True, help="Stripes per point.")
@seed_option
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw it to this .png, .svg or .pdf (needs matplotlib).",
)
@reports
def survival(
    pool: tuple[str, ...],
    disks: int | None,
    codec: str,
    parity: int | None,
    width: int | None,
    options: dict[str, int | str],
    dead: tuple[int, ...],
    sectors: tuple[float, ...],
    trials: int,
    seed: int,
    plot: Path | None,
) -> Report:
    """The chance that a stripe survives dead disks and bad sectors.

    Runs the real decoder, and shows row-by-row Reed-Solomon of the same overhead beside it. With no
    --sectors, it sweeps from none to all that the redundancy could bear.
    """
    named = click.get_current_context().get_parameter_source("codec") != ParameterSource.DEFAULT
    if pool and not (named or options) and disks is None and width is None and parity is None:
        code = _code_of(pool)
    elif disks is not None and not pool:
        code = codecs.build_code(codec, width or disks, parity, **options)
    else:
        raise click.UsageError("give either a POOL, or a shape with --disks")
    if plot:
        if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise click.UsageError("--plot needs a name that ends in .png, .svg or .pdf")
        optional_module("matplotlib", "plot")
    steps = _PLOT_STEPS if plot else _TABLE_STEPS
    sweep = [round((1 - code.rate) * step / steps, 4) for step in range(steps + 1)]
    counts = sorted(set(dead or range(min(code.tolerates, 2) + 1)))
    grid = [(count, damage) for count in counts for damage in sorted(set(sectors or sweep))]
    points = [
        {"dead": count, "sectors": damage}
        | asdict(codecs.survival(code, count, damage, trials=trials, seed=seed))
        for count, damage in tracked(grid, "point")
    ]
    rival_parity = points[0]["reed_solomon_parity"]
    rival = f"Reed-Solomon {code.width - rival_parity}+{rival_parity}"
    figures = {"codec": code.name, "disks": code.width, "trials": trials, "points": points}
    if plot:
        from .plot import draw

        draw(plot, code, rival, points)
        return figures, [f"Drew {len(points)} points of {trials} stripes each."]
    rows = [
        (p["dead"], f"{p['sectors']:.2%}", f"{p['chance']:.1%}", f"{p['reed_solomon']:.1%}")
        for p in points
    ]
    note = f"Share of {trials} stripes recovered at each point; Reed-Solomon by formula."
    return figures, [*table([("Dead disks", "Bad sectors", code.name, rival), *rows]), note]


def _code_of(pool: tuple[str, ...]) -> "Code":
    from ...support.errors import PoolError
    from ..routing import code_of

    try:
        return code_of(pool)
    except PoolError as error:
        raise click.ClickException(str(error)) from None
