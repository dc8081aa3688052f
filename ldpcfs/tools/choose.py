"""`ldpcfs codecs`: what is on offer, and which to choose."""

from dataclasses import asdict

import click

from ..codecs.catalog import CODECS, DEFAULT_CODEC
from .analyze.report import Report, reports, table

_LEGEND = [
    "Scattered damage: the most bad sectors, over all disks, that 100 stripes of 100 survived.",
    "Repair reads: cells read for each cell of one lost disk.",
]


@click.command()
@click.option("--disks", type=int, help="Measure each codec at this width, and recommend one.")
@click.option("--parity", type=int, help="With --disks: measure them at this parity.")
@reports
def codecs(disks: int | None, parity: int | None) -> Report:
    """List the codecs, or compare them for a number of disks."""
    if disks is None and parity is not None:
        raise click.UsageError("--parity needs --disks")
    return _catalog() if disks is None else _comparison(disks, parity)


def _catalog() -> Report:
    entries = [
        {
            "codec": codec.name,
            "summary": codec.summary,
            "min_disks": min(codec.shapes())[0],
            "max_disks": codec.max_disks,
            "parities": list(codec.parities),
            "options": list(codec.options),
        }
        for codec in CODECS.values()
    ]
    rows = [(e["codec"], f"{e['min_disks']}-{e['max_disks']}", e["summary"]) for e in entries]
    options = [(name, ", ".join(codec.options)) for name, codec in CODECS.items() if codec.options]
    lines = [
        *table([("Codec", "Disks", "What it is"), *rows]),
        "",
        *table([("Codec", "Keys for --option KEY=VALUE"), *options]),
        "",
        f"The default is {DEFAULT_CODEC}. To compare them: ldpcfs codecs --disks N",
    ]
    return {"default": DEFAULT_CODEC, "codecs": entries}, lines


def _comparison(disks: int, parity: int | None) -> Report:
    from ..codecs import compare_codecs

    found = compare_codecs(disks, parity)
    best, thriftiest = found[0], min(found, key=lambda row: row.repair_reads)
    heading = ("Codec", "Parity", "Usable", "Any disks", "Scattered damage", "Repair reads")
    rows = [
        (
            row.codec,
            row.parity,
            f"{row.usable_share:.1%}",
            row.tolerates_disks,
            f"{row.scattered_damage:.1%}",
            f"{row.repair_reads:.2f}",
        )
        for row in found
    ]
    advice = [
        f"Recommended: {best.codec}. No codec here that survives any {best.tolerates_disks} of "
        f"{disks} disks leaves noticeably more space."
    ]
    if thriftiest.repair_reads < 0.75 * best.repair_reads:
        advice.append(f"If rebuild traffic matters more than space, choose {thriftiest.codec}.")
    if sum(disks > codec.max_disks for codec in CODECS.values()) > 1:
        advice.append("The other codecs need stripes narrower than the pool: see create --width.")
    given = "" if parity is None else f" --parity {parity}"
    advice.append(f"Next: ldpcfs create POOL --disks {disks} --codec {best.codec}{given}")
    figures = {"disks": disks, "recommended": best.codec, "codecs": list(map(asdict, found))}
    return figures, [*table([heading, *rows]), "", *_LEGEND, "", *advice]
