"""Repair bandwidth, reliability and degree design."""

from dataclasses import asdict
from math import isfinite
from typing import Any

import click

from ... import codecs
from ...codecs.codes.constructions.degrees import to_text
from .report import Report, reports, table
from .values import seed_option, share, whole_pair


@click.command()
@click.option("--rate", type=share, required=True, help="As in 0.75 or 2/3.")
@click.option("--check-degree", type=int, required=True, help="One more than the repair reads.")
@click.option("--max-degree", default=16, show_default=True, help="Of a cell.")
@reports
def design(rate: float, check_degree: int, max_degree: int) -> Report:
    """The best cell degrees for a rate (needs SciPy)."""
    best = codecs.design_degrees(rate, check_degree, max_degree=max_degree)
    scaled, text = best.threshold / (1 - rate), to_text(best.cell_degrees)
    figures = asdict(best) | {"share_of_capacity": scaled, "distribution": text}
    return figures | {"repair_bandwidth": check_degree - 1}, table(
        [
            ("Threshold", f"{best.threshold:.4f}"),
            ("Share of capacity", f"{scaled:.4f}"),
            ("Repair reads", check_degree - 1),
            ("Cell degrees, by edge", text),
        ]
    )


@click.command()
@click.option("--length", type=int, required=True, help="Blocks in a stripe, one on each node.")
@click.option("--data", type=int, required=True, help="How many of them are data.")
@click.option("--check-degree", type=int, help="Use the designed irregular distribution.")
@click.option("--distribution", metavar="SHARES", help="Cell degrees, as `analyze design` prints.")
@click.option(
    "--reed-solomon",
    type=whole_pair,
    metavar="N,K",
    multiple=True,
    default=["15,10", "14,10"],
    show_default=True,
    help="Codes to show beside it.",
)
@click.option("--copies", default=3, show_default=True, help="Replication to show beside it.")
@click.option("--data-bytes", type=float, help="Bytes in the cluster.  [default: 40e15]")
@click.option("--block-bytes", type=float, help="Bytes in a block.  [default: 256e6]")
@click.option("--nodes", type=int, help="Nodes in the cluster.  [default: 2000]")
@click.option("--node-bytes", type=float, help="Bytes on a node.  [default: 20e12]")
@click.option("--link-bits-per-second", type=float, help="Of each node.  [default: 1e9]")
@click.option("--node-life-days", type=float, help="Mean time to failure.  [default: 365]")
@click.option("--detection-seconds", type=float, help="Before repair starts.  [default: 900]")
@seed_option
@reports
def reliability(
    length: int,
    data: int,
    check_degree: int | None,
    distribution: str | None,
    reed_solomon: tuple[tuple[int, int], ...],
    copies: int,
    seed: int,
    **sizes: Any,
) -> Report:
    """Repair reads, girth, stopping number and MTTDL of a PEG code."""
    cluster = codecs.Cluster(**{name: size for name, size in sizes.items() if size is not None})
    shapes = {f"{copies}-replication": (copies, 1)}
    shapes |= {f"Reed-Solomon ({n},{k})": (n, k) for n, k in reed_solomon}
    rivals = [
        _entry(name, *shape, codecs.mds_reliability(*shape, cluster=cluster))
        for name, shape in shapes.items()
    ]
    found = codecs.peg_reliability(
        length,
        data,
        check_degree=check_degree,
        distribution=distribution,
        cluster=cluster,
        seed=seed,
    )
    entry = _entry(f"LDPC ({length},{data})", length, data, found)
    heading = ("Code", "Storage", "Repair reads", "Girth", "Stopping number", "MTTDL, days")
    return entry | {"beside": rivals}, table([heading, *map(_row, [entry, *rivals])])


def _entry(name: str, length: int, data: int, found: Any) -> dict[str, Any]:
    if not isfinite(found.mttdl_days):
        raise click.ClickException(f"the MTTDL of {name} is beyond the range of a float")
    return {"code": name, "storage": length / data, **asdict(found)}


def _row(entry: dict[str, Any]) -> tuple[object, ...]:
    return (
        entry["code"],
        f"{entry['storage']:.2f}x",
        f"{entry['repair_bandwidth']:.3g}",
        entry["girth"] or "-",
        entry["stopping_number"],
        f"{entry['mttdl_days']:.2e}",
    )
