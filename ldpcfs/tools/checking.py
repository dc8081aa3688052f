"""`status`, `scrub`, `repair` and `salvage`."""

import os
import sys

import click

from ..control.protocol import Request
from ..disks.locations import is_url, normalise
from ..support.text import printable
from .parameters import Location, json_option, pool_argument
from .progress import perform_with_progress
from .prometheus import metrics
from .report import EXIT_CODES, finish
from .routing import perform

_scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Hand the stripes to the workers of this Dask cluster."
)


@click.command()
@pool_argument
@json_option
@click.option("--prometheus", is_flag=True, help="Print metrics for the textfile collector.")
def status(pool: tuple[str, ...], as_json: bool, prometheus: bool) -> None:
    """Show a pool's health, without reading file data."""
    if as_json and prometheus:
        raise click.UsageError("choose one of --json and --prometheus")
    report = perform(pool, Request("status"))
    if prometheus:
        click.echo(metrics(report))
        sys.exit(EXIT_CODES[report["state"]])
    finish(report, pool, as_json)


@click.command()
@pool_argument
@json_option
@_scheduler_option
def scrub(pool: tuple[str, ...], as_json: bool, scheduler: str | None) -> None:
    """Verify every block on every disk, repairing nothing."""
    finish(perform_with_progress(pool, Request("scrub", {"scheduler": scheduler})), pool, as_json)


def _parse_replacements(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> dict[str, str]:
    replacements = {}
    for text in values:
        # Paths may hold `=` themselves, so one before an absolute path or a URL wins.
        marks = [at for at, character in enumerate(text) if character == "="]
        likely = [at for at in marks if text[at + 1 :].startswith("/") or is_url(text[at + 1 :])]
        marks = likely or marks
        if len(marks) != 1 or marks[0] in (0, len(text) - 1):
            shown = "it" if "://" in text else f"'{printable(text)}'"  # A URL may hold a secret.
            raise click.BadParameter(f"{shown} is not OLD=NEW")
        old = normalise(text[: marks[0]])
        if old in replacements:
            raise click.BadParameter(f"{printable(old)} is named twice")
        replacements[old] = normalise(text[marks[0] + 1 :])
    return replacements


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@pool_argument
@json_option
@click.option(
    "--missing-only", is_flag=True, help="Only rebuild lost disks, from the fewest reads."
)
@click.option(
    "--replace",
    multiple=True,
    metavar="OLD=NEW",
    callback=_parse_replacements,
    help="Rebuild the disk that was at OLD in the place NEW.",
)
@_scheduler_option
def repair(
    pool: tuple[str, ...],
    as_json: bool,
    missing_only: bool,
    replace: dict[str, str],
    scheduler: str | None,
) -> None:
    """Recreate missing disks, then find and rewrite all that is bad.

    POOL may be mounted and in use. A repair that is interrupted resumes when run again.
    """
    arguments = {"missing_only": missing_only, "replace": replace, "scheduler": scheduler}
    finish(perform_with_progress(pool, Request("repair", arguments)), pool, as_json)


@click.command()
@pool_argument
@click.argument("dest", type=Location())
@json_option
def salvage(pool: tuple[str, ...], dest: str, as_json: bool) -> None:
    """Copy all that can be read into DEST, without FUSE.

    DEST must be empty or absent. Lost ranges become holes, listed in DEST/ldpcfs-gaps.json.
    """
    request = Request("salvage", {"destination": os.path.realpath(dest)})
    finish(perform_with_progress(pool, request), pool, as_json)
