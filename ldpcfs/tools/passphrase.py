"""`passphrase`."""

import click

from ..control.protocol import Request
from ..support.errors import PoolError
from .parameters import Location, pool_argument
from .passphrases import key_file_option, new_passphrase, old_passphrase
from .progress import perform_with_progress
from .report import warn
from .routing import perform


@click.command()
@pool_argument
@key_file_option
@click.option("--new-key-file", type=Location(), metavar="FILE", help="Holds the new passphrase.")
def passphrase(pool: tuple[str, ...], key_file: str | None, new_key_file: str | None) -> None:
    """Change an encrypted pool's passphrase. No data is rewritten.

    POOL may be mounted. What no file gives is asked for.
    """
    if not (key_file and new_key_file) and not perform(pool, Request("code")).get("encrypted"):
        raise PoolError("the pool is not encrypted")
    old = old_passphrase(key_file, "--key-file FILE")
    new = new_passphrase(new_key_file, "--new-key-file FILE")
    request = Request("change of passphrase", {"old": old.hex(), "new": new.hex()})
    for disk in perform_with_progress(pool, request)["unchanged_disks"]:
        warn(f"{disk} is out of use, and the old passphrase opens it until it is caught up")
    click.echo("The passphrase was changed.")
