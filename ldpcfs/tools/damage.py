"""`damage`."""

import random

import click

from ..control import signals
from ..disks.locations import normalise, real_location
from ..support.errors import PoolError
from ..support.text import counted, printable
from ..upkeep.damage import damage_disk
from .parameters import Share, expand_home, pool_argument
from .routing import disks_of, places_of


@click.command()
@pool_argument
@click.option(
    "--disk",
    "named",
    multiple=True,
    metavar="DISK",
    help="A disk's path, or its number in `status`. All disks unless given.",
)
@click.option(
    "--sectors",
    type=Share(),
    required=True,
    metavar="FRACTION",
    help="The share of 4 KiB sectors to overwrite, such as 0.2 or 20%.",
)
@click.option("--seed", type=int, help="Makes the choice of sectors repeatable.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
def damage(
    pool: tuple[str, ...], named: tuple[str, ...], sectors: float, seed: int | None, yes: bool
) -> None:
    """Overwrite random sectors, to try a pool out. This can destroy data."""
    chosen = [_number_of(pool, text) for text in named]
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


def _number_of(pool: tuple[str, ...], text: str) -> int:
    if text.isdecimal() and len(text) < 10:
        return int(text)
    places = [real_location(place) for place in places_of(pool)]
    if (place := real_location(normalise(expand_home(text)))) not in places:
        raise PoolError(f"{place} is not a disk of this pool; `ldpcfs status` lists them")
    return places.index(place)
