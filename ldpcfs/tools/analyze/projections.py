"""Mojette overhead, Katz's criterion and the bounds on block length."""

from dataclasses import asdict

import click

from ... import codecs
from ...codecs.codes.constructions.projections import CONSTRUCTIONS
from .report import Report, reports, table
from .values import whole_pair


@click.command()
@click.option("--projections", type=int, required=True, help="Projections stored: n.")
@click.option("--columns", type=int, required=True, help="Columns of the data grid: k.")
@click.option("--rows", default=256, show_default=True, help="Rows of the data grid: b.")
@click.option("--construction", type=click.Choice(CONSTRUCTIONS), default="3.3", show_default=True)
@click.option("--even-step", default=2, show_default=True, help="The q of construction 3.5.")
@click.option(
    "--have",
    type=whole_pair,
    metavar="P,Q",
    multiple=True,
    help="Directions to put to Katz's criterion; repeat it for each.",
)
@reports
def mojette(
    projections: int,
    columns: int,
    rows: int,
    construction: str,
    even_step: int,
    have: tuple[tuple[int, int], ...],
) -> Report:
    """Mojette: overhead, Katz's criterion and bounds on the length."""
    found = codecs.mojette_figures(
        projections, columns, rows, construction=construction, even_step=even_step
    )
    figures = asdict(found)
    lines = [
        ("Projection lengths", f"{min(found.lengths)} to {max(found.lengths)}"),
        ("Projections needed", f"any {found.needed} of {projections}"),
        (
            "Overhead",
            f"{found.overhead:.2%} (the paper's estimate: {found.estimated_overhead:.2%})",
        ),
        ("Largest bin", f"{found.max_degree} cells"),
        ("Length bound with no overhead", str(found.mds_length_bound)),
        ("Length bound with this overhead", str(found.length_bound or "does not apply")),
        ("Its limit for wide grids", str(found.wide_length_bound)),
    ]
    if have:
        figures["katz"] = codecs.katz_criterion(have, rows, columns)
        lines.append(("The given directions decode", "yes" if figures["katz"] else "no"))
    return figures, table(lines)
