"""The group of all commands."""

from importlib import import_module

import click

from .groups import Group

_MODULES = {
    "create": "create",
    "mount": "mounting",
    "unmount": "mounting",
    "remount": "mounting",
    "boot": "boot",
    "status": "status",
    "scrub": "checking",
    "repair": "checking",
    "salvage": "salvage",
    "snapshot": "snapshot",
    "damage": "damage",
    "disk": "reshaping",
    "rebalance": "reshaping",
    "convert": "reshaping",
    "upgrade": "reshaping",
    "passphrase": "passphrase",
    "codecs": "choose",
    "analyze": "analyze",
    "man": "manual",
}
version_option = click.version_option(package_name="ldpcfs", message="ldpcfs %(version)s")


class _Commands(Group):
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
@version_option
def ldpcfs() -> None:
    """A filesystem that spreads files over several disks with an erasure code.

    POOL is the directory that holds the disks, any one disk, a list of disks, or the mount point.

    Exit codes: 0 healthy, 1 could not do the job, 2 wrong usage, 3 degraded, 4 data lost.
    """
