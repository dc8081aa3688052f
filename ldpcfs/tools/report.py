"""Printing a report for people: the disks, a verdict, and the next command."""

import json
import shlex
import sys
import time
from collections.abc import Sequence
from typing import Any, NoReturn

import click
from rich.cells import cell_len

from ..support.text import counted, printable, size_text

Report = dict[str, Any]

EXIT_CODES = {"healthy": 0, "degraded": 3, "lost": 4}
_COLOURS = {"ok": "green", "healthy": "green", "missing": "red", "lost": "red"}
_RANGES_SHOWN = 4
_NUMBER_COLUMNS = 3, 4


def finish(report: Report, pool: Sequence[str], as_json: bool) -> NoReturn:
    show(report, pool, as_json)
    sys.exit(EXIT_CODES[report["state"]])


def show(report: Report, pool: Sequence[str], as_json: bool) -> None:
    for note in report["notes"]:
        warn(note)
    if as_json:
        click.echo(json.dumps(report))
        return
    _show_disks(report["disks"])
    click.echo(
        f"\n{printable(report['codec'])} on {report['width']} disks a stripe; a healthy pool "
        f"survives the loss of any {counted(report['tolerates_disks'], 'disk')}.\n"
        f"{size_text(report['used_bytes'])} used, {size_text(report['free_bytes'])} free. "
        f"{_last_scrub(report)}"
    )
    if report["stripes_to_convert"]:
        click.echo(f"{counted(report['stripes_to_convert'], 'stripe')} left for `ldpcfs convert`.")
    if report["mount_point"]:
        log = f"; its log is {report['log']}" if report.get("log") else ""
        click.echo(printable(f"Mounted at {report['mount_point']}{log}."))
    if report["lost"]:
        click.echo("\nLost bytes:")
    for file in report["lost"]:
        click.echo(f"  {printable(file['path'])}: {_ranges(file['ranges'])}")
    verdict, advice = _verdict(report, printable(shlex.join(pool)))
    click.echo(f"\n{click.style(verdict, fg=_COLOURS.get(report['state'], 'yellow'), bold=True)}")
    if advice:
        click.echo(advice)


def warn(message: str) -> None:
    click.echo(f"Warning: {printable(message)}", err=True)


def _show_disks(disks: list[Report]) -> None:
    """Laid out here, because loading rich's tables would add a fifth to a status."""
    rows = [["#", "Disk", "State", "Errors", "Free", ""]]
    for index, disk in enumerate(disks):
        remarks = [
            disk["problem"],
            disk["leaving"] and "being removed",
            disk["bad_blocks"] and counted(disk["bad_blocks"], "bad block"),
            disk["mended_blocks"] and f"{counted(disk['mended_blocks'], 'block')} rewritten",
        ]
        free = "" if disk["free_bytes"] is None else size_text(disk["free_bytes"])
        texts = str(index), disk["path"], disk["state"], f"{disk['errors']:,}", free
        rows.append([*map(printable, texts), printable("; ".join(filter(None, remarks)))])
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        gaps = [" " * (width - cell_len(text)) for text, width in zip(row, widths, strict=True)]
        if row is not rows[0]:
            row[2] = click.style(row[2], fg=_COLOURS.get(row[2], "yellow"))
        cells = (
            gap + text if column in _NUMBER_COLUMNS else text + gap
            for column, (text, gap) in enumerate(zip(row, gaps, strict=True))
        )
        click.echo(click.style("  ".join(cells).rstrip(), bold=row is rows[0] or None))


def _verdict(report: Report, pool: str) -> tuple[str, str]:
    states = {disk["state"] for disk in report["disks"]}
    if report["state"] == "healthy":
        return "The pool is healthy.", ""
    if report.get("needs_remount") and report["mount_point"]:
        point = printable(shlex.quote(report["mount_point"]))
        return (
            "The mount began without most of its disks, and may show an earlier state.",
            f"Next: ldpcfs unmount {point}, then mount the pool again",
        )
    if report["state"] == "degraded":
        verdict = "The pool is degraded: redundancy is missing, but no data is lost."
        if "offline" in states and states <= {"ok", "offline"}:
            disk = next(disk["path"] for disk in report["disks"] if disk["state"] == "offline")
            return verdict, f"Next: ldpcfs disk online {pool} {printable(shlex.quote(disk))}"
        return verdict, f"Next: ldpcfs-repair {pool}"
    verdict = (
        f"Data is lost in {counted(len(report['lost']), 'file')}."
        if report["lost"]
        else "Data is lost."
    )
    if report.get("gap_list"):
        return (
            verdict,
            f"The rest was copied. The gaps are listed in {printable(report['gap_list'])}",
        )
    if "offline" in states:
        return verdict, f"Next: ldpcfs-repair {pool}, which uses offline disks if it needs them"
    first = (
        "bring back any missing disk that still exists. Otherwise: " if "missing" in states else ""
    )
    return verdict, f"Next: {first}ldpcfs salvage {pool} DEST"


def _ranges(ranges: list[list[int]]) -> str:
    shown = ", ".join(
        f"{offset}-{offset + length - 1}" for offset, length in ranges[:_RANGES_SHOWN]
    )
    more = len(ranges) - _RANGES_SHOWN
    return shown + (f", and {counted(more, 'more range')} (see --json)" if more > 0 else "")


def _last_scrub(report: Report) -> str:
    if report.get("scrubbed_now"):
        return "Scrubbed just now."
    if not report.get("ever_scrubbed", True):  # The mount may be of an earlier release.
        return "Never scrubbed while mounted, nor by a repair."
    return f"Last scrubbed {_age(report['scrubbed_at'])}."


def _age(then: int) -> str:
    seconds = time.time() - then
    if seconds < -60:
        return "at a time that is still to come by this clock"
    for unit, length in ("day", 86400), ("hour", 3600), ("minute", 60):
        if seconds >= length:
            return f"{counted(int(seconds // length), unit)} ago"
    return "less than a minute ago"
