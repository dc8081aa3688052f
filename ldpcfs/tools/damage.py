"""`damage`."""

import random

import click

from ..control import signals
from ..support.errors import PoolError
from ..support.text import counted, printable
from ..upkeep.damage import damage_disk
from .parameters import pool_argument
from .routing import disks_of


@click.command()
@pool_argument
@click.option(
    "--disk",
    "chosen",
    type=click.IntRange(0),
    multiple=True,
    metavar="N",
    help="A disk's number, as in `status`. All disks unless given.",
)
@click.option(
    "--sectors",
    type=float,
    required=True,
    metavar="FRACTION",
    help="The share of 4 KiB sectors to overwrite, from 0 to 1.",
)
@click.option("--seed", type=int, help="Makes the choice of sectors repeatable.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
def damage(
    pool: tuple[str, ...], chosen: tuple[int, ...], sectors: float, seed: int | None, yes: bool
) -> None:
    """Overwrite random sectors, to try a pool out. This can destroy data."""
    if not 0 <= sectors <= 1:
        raise click.BadParameter(f"{sectors} is not from 0 to 1", param_hint="--sectors")
    disks = disks_of(pool)
    for number in chosen:
        if number >= len(disks):
            raise PoolError(f"there is no disk {number}; the pool has disks 0 to {len(disks) - 1}")
        if disks[number] is None:
            raise PoolError(f"disk {number} is missing")
    targets = [it for number, it in enumerate(disks) if it and (number in chosen or not chosen)]
    if not yes:
        for disk in targets:
            click.echo(printable(disk.location), err=True)
        click.confirm(
            f"Overwrite {sectors:.2%} of the sectors of these disks?", abort=True, err=True
        )
    signals.expect("some sectors may have been overwritten; `ldpcfs-repair` repairs what it can")
    rng = random.Random(seed)
    hit = sum(damage_disk(disk, sectors, rng) for disk in targets)
    click.echo(f"Overwrote {counted(hit, 'sector')} on {counted(len(targets), 'disk')}.")
