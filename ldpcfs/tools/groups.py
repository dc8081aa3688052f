"""Groups of commands that forgive a spelling, and list their commands when they cannot."""

import click

from ..support.text import printable

_ALIASES = {"umount": "unmount", "analyse": "analyze", "disks": "disk", "rm": "remove"}


class Group(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        names, typed = self.list_commands(ctx), args[0].lower().replace("_", "-")
        name = typed if typed in names else _ALIASES.get(typed)
        if name in names:
            args = [name, *args[1:]]
        elif not typed.startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command '{printable(args[0])}'. There are: {', '.join(names)}.")
        return super().resolve_command(ctx, args)
