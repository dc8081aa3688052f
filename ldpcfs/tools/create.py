"""`create`."""

import shlex
from collections import Counter
from typing import Any

import click

from ..codecs.catalog import DEFAULT_CODEC, ShapeError, build_code
from ..control import signals
from ..disks.locations import is_url, normalise
from ..format.labels import MAX_DISKS
from ..support.errors import PoolError
from ..support.text import counted, printable, size_text
from .parameters import Location, code_options


@click.command()
@click.argument(
    "places", nargs=-1, required=True, type=Location(), metavar="POOL | DISK DISK DISK..."
)
@click.option("--disks", type=int, metavar="N", help="Make POOL/disk0 to POOL/disk<N-1>.")
@code_options(DEFAULT_CODEC)
def create(
    places: tuple[str, ...],
    disks: int | None,
    codec: str,
    parity: int | None,
    width: int | None,
    options: dict[str, Any],
) -> None:
    """Make a new pool. Nothing is ever overwritten."""
    if (disks is None) == (len(places) == 1):
        raise click.UsageError("give either one POOL with --disks N, or a list of disks")
    count = len(places) if disks is None else disks
    try:
        code = build_code(codec, width or count, parity, **options)
    except ShapeError as error:
        hint = (
            "; --width sets how many disks a stripe uses"
            if not width and 32 < count <= MAX_DISKS
            else ""
        )
        raise PoolError(f"{error}{hint}") from None

    from ..pool.create import check_count, check_no_pool_in, create_pool
    from ..stripes.precompile import compile_all

    check_count(count, code)
    if disks is None:
        locations = [normalise(place) for place in places]
    else:
        home = normalise(places[0])
        locations = [normalise(f"{home}/disk{number}") for number in range(disks)]
        if not is_url(home):
            check_no_pool_in(home, locations)
    signals.expect("the pool was not made; the command can be run again", signals.GRACE_SECONDS)
    made = "the pool was made, and is ready to mount"

    def progress(phase: str, done: int, total: int) -> None:
        signals.check()
        if done == total:
            signals.expect(made, signals.GRACE_SECONDS, status=0)

    with create_pool(locations, code, progress=progress) as pool:
        free = pool.store.usage()[1]
        filesystems = Counter(member.disk.space.filesystem for member in pool.members)
        layout = pool.store.stripes.current
    click.echo(
        f"Created a pool of {count} disks with {code.name}, {code.width} disks a stripe.\n"
        f"It survives the loss of any {counted(code.tolerates, 'disk')}. "
        f"{code.rate:.1%} of the space holds data: {size_text(free)} now."
    )
    if (sharing := max(filesystems.values())) > 1:
        click.echo(f"Note: {sharing} of the disks are on one filesystem, so they fail together.")
    click.echo(f"Next: ldpcfs mount {printable(shlex.quote(places[0]))} MOUNTPOINT")
    signals.expect(made, status=0)
    compile_all(layout)
