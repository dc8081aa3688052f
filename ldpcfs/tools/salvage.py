"""`salvage`."""

import os

import click

from ..control.protocol import Request
from .parameters import Location, json_option, pool_argument
from .progress import perform_with_progress
from .report import finish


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
