"""The yearly chance that a pool, real or planned, loses data."""

import os
import re
from dataclasses import asdict
from typing import Any

import click
from click.core import ParameterSource

from ... import codecs
from ...codecs.catalog import DEFAULT_CODEC
from ...support.quantities import DAY, bytes_in, seconds_in
from ..parameters import Location, code_options
from .report import Report, reports, table
from .values import share

_USUAL_FULLNESS = 0.8
_PHRASE = r"(\d{1,9})\s*(?:[x*]|(?:drives?|disks?)(?: of)?)\s*([\d.]+\s*[a-z]*)"


def _speed(text: str) -> float:
    return bytes_in(text.lower().removesuffix("/s"))


@click.command()
@click.argument("pool", nargs=-1, type=Location(), metavar="[POOL | N drives of SIZE]")
@click.option("--disks", type=int, help="Analyse this many drives instead of a POOL.")
@click.option("--size", type=bytes_in, metavar="SIZE", help="Of each of them, as in 8TB.")
@code_options(DEFAULT_CODEC)
@click.option("--full", type=share, help="How full the drives are.  [default: 80%, or as POOL is]")
@click.option(
    "--failure-rate", type=share, default="2%", show_default=True, help="Of a drive, in a year."
)
@click.option(
    "--errors-per-bit",
    type=float,
    default=1e-14,
    show_default=True,
    help="Unreadable sectors for each bit that is read, as in a data sheet.",
)
@click.option(
    "--rebuild-rate",
    type=_speed,
    default="50MB/s",
    show_default=True,
    metavar="SPEED",
    help="How fast a new drive is filled.",
)
@click.option(
    "--replace-time",
    type=seconds_in,
    default="3d",
    show_default=True,
    metavar="TIME",
    help="From a drive's death to the start of its rebuild.",
)
@reports
def risk(
    pool: tuple[str, ...],
    disks: int | None,
    size: float | None,
    full: float | None,
    failure_rate: float,
    errors_per_bit: float,
    rebuild_rate: float,
    replace_time: float,
    **shape: Any,
) -> Report:
    """The yearly chance of losing data, beside RAID-Z2.

    Give a POOL, or a plan, as in: ldpcfs analyze risk 6 drives of 8 TB
    """
    phrase = re.fullmatch(_PHRASE, " ".join(pool), re.IGNORECASE)
    if phrase and disks is None and size is None and not os.path.lexists(pool[0]):
        try:
            pool, disks, size = (), int(phrase[1]), bytes_in(phrase[2])
        except ValueError as error:
            raise click.UsageError(str(error)) from None
    source = click.get_current_context().get_parameter_source
    is_shaped = any(source(name) != ParameterSource.DEFAULT for name in shape)
    notes: list[str] = []
    if pool and disks is None and size is None and not is_shaped:
        code, disks, used, notes = _measure(pool, full)
    elif disks is not None and size is not None and not pool:
        width = shape["width"] or disks
        code = codecs.build_code(shape["codec"], width, shape["parity"], **shape["options"])
        used = size * (_USUAL_FULLNESS if full is None else full)
    else:
        raise click.UsageError("give either a POOL alone, or a plan with --disks and --size")
    drives = codecs.Drives(
        count=disks,
        used_bytes=used,
        failure_rate=failure_rate,
        errors_per_bit=errors_per_bit,
        rebuild_bytes_per_second=rebuild_rate,
        replace_seconds=replace_time,
    )
    ours = _entry(code.name, code.tolerates, code.rate, codecs.pool_risk(code, drives))
    rival = _entry("RAID-Z2", 2, 1 - 2 / disks, codecs.raidz_risk(2, drives))
    heading = "Code", "Any disks", "Usable", "Loss in a year", "by dead drives", "by bad sectors"
    lines = [
        *table([heading, _row(ours), _row(rival)]),
        "",
        f"Assumed: {disks} drives that hold {used / 1e12:.3g} TB each; {100 * failure_rate:g}% of "
        "them die in a year;",
        f"{errors_per_bit:g} unreadable sectors for each bit read; a dead drive is replaced in "
        f"{replace_time / DAY:.3g} days,",
        f"and rebuilt at {rebuild_rate / 1e6:g} MB/s in {drives.rebuild_seconds / DAY:.2g} more.",
        "Dead drives lose most files, and bad sectors a few blocks.",
        "Drives are taken to fail independently: fire, a bad batch and mistakes are left out.",
        *notes,
    ]
    return ours | {"beside": [rival], "drives": asdict(drives), "notes": notes}, lines


def _measure(pool: tuple[str, ...], full: float | None) -> tuple[Any, int, float, list[str]]:
    """Its code, its number of disks, the bytes on each, and where it departs from the model."""
    from ...control.protocol import Request
    from ...disks.locations import is_url
    from ...support.mounts import mount_holding
    from ..routing import code_of, perform

    code, report = code_of(pool), perform(pool, Request("status"))
    held = report["used_bytes"]
    if full is not None:
        held = full * (report["used_bytes"] + report["free_bytes"])
    notes = []
    if report["state"] != "healthy" or report["stripes_to_convert"]:
        notes.append("The figures hold once the pool is healthy, and any conversion has finished.")
    paths = [disk["path"] for disk in report["disks"] if disk["state"] != "missing"]
    points = [mount_holding(path).point for path in paths if not is_url(path)]
    if len(set(points)) < len(points):
        notes.append("Some disks share a filesystem and fail together, so the real risk is higher.")
    return code, len(report["disks"]), held / code.rate / len(report["disks"]), notes


def _entry(name: str, tolerates: int, rate: float, found: Any) -> dict[str, Any]:
    return {"code": name, "tolerates_disks": tolerates, "usable_share": rate, **asdict(found)}


def _row(entry: dict[str, Any]) -> tuple[object, ...]:
    chances = (entry[key] for key in ("yearly_loss", "from_dead_drives", "from_bad_sectors"))
    usable = f"{entry['usable_share']:.1%}"
    return entry["code"], entry["tolerates_disks"], usable, *map(_odds, chances)


def _odds(chance: float) -> str:
    if chance > 0.1:
        return f"{chance:.0%}"
    if chance < 1e-12:
        return f"{chance:.1e}" if chance else "0"
    return f"1 in {float(f'{1 / chance:.2g}'):,.0f}"
