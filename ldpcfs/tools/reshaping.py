"""`disk` and `convert`."""

from typing import Any

import click

from ..control.protocol import Request
from ..disks.locations import normalise
from .parameters import Location, code_options, json_option, pool_argument
from .progress import perform_with_progress
from .report import show

_ACTIONS = {
    "add": "Give the pool another disk, which must be empty or absent.",
    "remove": "Move all data off a disk, then take it out of the pool.",
    "offline": "Stop using a disk, and let go of it.",
    "online": "Use a disk again, and give it what it missed.",
}


@click.group()
def disk() -> None:
    """Add, remove, release or take back a disk."""


def _add_action(action: str, summary: str) -> None:
    @disk.command(action, help=summary)
    @pool_argument
    @click.argument("location", metavar="DISK", type=Location())
    @json_option
    def run(pool: tuple[str, ...], location: str, as_json: bool) -> None:
        request = Request(f"disk {action}", {"disk": normalise(location)})
        show(perform_with_progress(pool, request), pool, as_json)


for _action in _ACTIONS.items():
    _add_action(*_action)


@click.command()
@pool_argument
@code_options(default_codec=None)
@json_option
def convert(pool: tuple[str, ...], as_json: bool, **code: Any) -> None:
    """Rewrite the pool with another codec, parity or width.

    POOL may be mounted and in use. What is not given stays as it is. If this is interrupted, run it
    again.
    """
    show(perform_with_progress(pool, Request("conversion", code)), pool, as_json)
