"""Printing a report for people: the disks, a verdict, and the next command."""

import json
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import click
from rich.cells import cell_len

from ..support.text import counted, duration_text, printable, size_text
from .advice import Advice, Report, absent_disks, advise

EXIT_CODES = {"healthy": 0, "degraded": 3, "lost": 4}
_COLOURS = {"ok": "green", "healthy": "green", "missing": "red", "lost": "red"}
_RANGES_SHOWN = 4
_UNREADABLE_FILES_SHOWN = 10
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
        f"{_margin(report)}"
        f"{size_text(report['used_bytes'])} used, {size_text(report['free_bytes'])} free. "
        f"{_last_scrub(report)}"
    )
    if transforms := ["encrypted"] * report.get("encrypted", False) + ["compressed with zstd"] * (
        report.get("compression") == "zstd"
    ):
        click.echo(f"Its files are {' and '.join(transforms)}.")
    if report["stripes_to_convert"]:
        click.echo(f"{counted(report['stripes_to_convert'], 'stripe')} left for `ldpcfs convert`.")
    if report["mount_point"]:
        log = f"; its log is {report['log']}" if report.get("log") else ""
        click.echo(printable(f"Mounted at {report['mount_point']}{log}."))
    for job in report.get("running", ()):
        click.echo(job_line(job))
    _show_losses(report)
    _show_advice(advise(report, pool), report["state"])


def job_line(job: Report) -> str:
    parts = [job["phase"].lower() or "starting"]
    if job["total_bytes"]:
        done, total = job["done_bytes"], job["total_bytes"]
        parts.append(f"{100 * done // total}% of {size_text(total)}")
    if job["bytes_per_second"] is not None:
        parts.append(f"{size_text(job['bytes_per_second'])}/s")
    if job["seconds_left"]:
        parts.append(f"about {duration_text(job['seconds_left'])} left")
    where = " in the background" if job["background"] else ""
    return printable(f"A {job['job']} is running{where}: {', '.join(parts)}.")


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


def _margin(report: Report) -> str:
    if "can_lose_disks" not in report or report["state"] == "lost":
        return ""
    if count := report["can_lose_disks"]:
        return f"It can lose {counted(count, 'more disk')} now.\n"
    return "It can lose no more disks now.\n"


def _show_losses(report: Report) -> None:
    """Where disks may only be elsewhere, a list of every file would hide what to do about it."""
    lost, is_final = report["lost"], not absent_disks(report)
    if lost:
        click.echo("\nLost bytes:" if is_final else "\nBytes that cannot be read now:")
    shown = lost if is_final or report.get("scrubbed_now") else lost[:_UNREADABLE_FILES_SHOWN]
    for file in shown:
        click.echo(f"  {printable(file['path'])}: {_ranges(file['ranges'])}")
    if more := len(lost) - len(shown):
        click.echo(f"  and {counted(more, 'more file')} (see --json)")


def _show_advice(advice: Advice, state: str) -> None:
    click.echo(f"\n{click.style(advice.verdict, fg=_COLOURS.get(state, 'yellow'), bold=True)}")
    if advice.next:
        click.echo(f"Next: {advice.next}")
    if advice.decision:
        click.echo(f"Decide: {advice.decision}")
    for words, command in advice.choices:
        click.echo(f"  {words}:\n      {command}")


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
