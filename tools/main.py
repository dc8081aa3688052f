"""The entry points."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

import click

from ..errors import PoolError, cause
from ..support.text import printable

_MODULES = {
    "create": "create",
    "mount": "mounting",
    "unmount": "mounting",
    "status": "checking",
    "scrub": "checking",
    "repair": "checking",
    "salvage": "checking",
    "damage": "damage",
    "disk": "reshaping",
    "convert": "reshaping",
    "codecs": "choose",
    "analyze": "analyze",
}


class _Commands(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = getattr(
            import_module(f"{__package__}.{_MODULES[cmd_name]}"), cmd_name
        )
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ldpcfs", message="ldpcfs %(version)s")
def ldpcfs() -> None:
    """A filesystem that spreads files over several disks with an erasure code.

    POOL is the directory that holds the disks, any one disk, a list of disks, or the mount point.

    Exit codes: 0 healthy, 1 could not do the job, 2 wrong usage, 3 degraded, 4 data lost.
    """


def main() -> None:
    arguments = sys.argv[1:]
    # `mount -t fuse.ldpcfs POOL MOUNTPOINT` runs `ldpcfs POOL MOUNTPOINT -o OPTIONS`.
    if len(arguments) >= 2 and "/" in arguments[0] and not arguments[0].startswith("-"):
        arguments.insert(0, "mount")
    _run(ldpcfs, "ldpcfs", arguments)


def repair_main() -> None:
    from .checking import repair

    _run(
        click.version_option(package_name="ldpcfs", message="ldpcfs %(version)s")(repair),
        "ldpcfs-repair",
        sys.argv[1:],
    )


def _run(command: click.Command, name: str, arguments: Sequence[str]) -> None:
    # We do no linear algebra, and OpenBLAS would start a spinning thread for every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # Starting up makes many objects and little garbage.
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        command.main(arguments, prog_name=name)
    except (PoolError, OSError) as error:
        click.echo(f"Error: {printable(cause(error))}", err=True)
        sys.exit(1)
    finally:
        gc.freeze()  # Taking numba's objects apart at exit costs a third of a second.
