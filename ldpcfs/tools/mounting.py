"""`mount` and `unmount`."""

import click

from ..mount import daemon, mount_points
from ..mount.options import parse_options
from ..support.text import printable
from .parameters import Location, pool_argument
from .report import warn


@click.command()
@pool_argument
@click.argument("mountpoint", type=Location())
@click.option("--foreground", "-f", is_flag=True, help="Stay, and log to standard error.")
@click.option(
    "-o",
    "options",
    multiple=True,
    metavar="OPTIONS",
    help="Comma-separated: ro, allow_other, noatime, scrub_interval=7d, deadline=5s, and more.",
)
def mount(
    pool: tuple[str, ...], mountpoint: str, foreground: bool, options: tuple[str, ...]
) -> None:
    """Mount a pool. Returns once the mount answers."""
    try:
        parsed = parse_options(",".join(options))
    except ValueError as error:
        raise click.BadParameter(printable(str(error)), param_hint="-o") from None
    for warning in parsed.warnings:
        warn(warning)
    daemon.mount(pool, mountpoint, parsed, foreground, warn)


@click.command()
@click.argument("mountpoint", type=Location())
def unmount(mountpoint: str) -> None:
    """Unmount a pool. Returns once all is durable and unlocked."""
    if warning := mount_points.unmount(mountpoint):
        warn(warning)
