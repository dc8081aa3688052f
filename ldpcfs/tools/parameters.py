"""Arguments and options that several commands share."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

from ..codecs.catalog import CODECS
from ..support.quantities import share_in
from ..support.text import printable

Command = TypeVar("Command", bound=Callable[..., Any])


class Location(click.Path):
    """A path or a URL. It is not looked at here: it may be a mount that does not answer."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not value:
            self.fail("it is empty", param, ctx)
        return expand_home(value)


def expand_home(path: str) -> str:
    """A shell leaves `~` alone after `=` and in quotes. What exists under that name is meant."""
    return os.path.expanduser(path) if path[:1] == "~" and not os.path.lexists(path) else path


class Name(click.Choice[str]):
    """One of some names, in any case, and with or without hyphens."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        matches = (name for name in self.choices if _bare(name) == _bare(str(value)))
        return super().convert(next(matches, value), param, ctx)


def _bare(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


class Share(click.FloatRange):
    """From 0 to 1, or a percentage."""

    name = "share"

    def __init__(self) -> None:
        super().__init__(0, 1)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            share = share_in(str(value))
        except ValueError as error:
            self.fail(printable(str(error)), param, ctx)
        if not 0 <= share <= 1:
            self.fail(f"{printable(str(value))} is not from 0 to 1, or from 0% to 100%", param, ctx)
        return share


class _Pool(click.Argument):
    """The arguments after POOL are filled first, so click would call POOL the missing one."""

    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        later = [it for it in ctx.command.params if isinstance(it, click.Argument)][1:]
        given = sum(isinstance(opts.get(it.name or ""), str) for it in later)
        has_pool = isinstance(words := opts.get("pool"), tuple | list) and words
        if given and not has_pool and not ctx.resilient_parsing:
            raise click.MissingParameter(ctx=ctx, param=later[given - 1])
        return super().handle_parse_result(ctx, opts, args)


pool_argument = click.argument("pool", cls=_Pool, nargs=-1, required=True, type=Location())
yes_option = click.option(
    "--yes", "-y", is_flag=True, help="Do not ask about a disk that is unlike the others."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def compression_option(default: str | None) -> Callable[[Command], Command]:
    return click.option(
        "--compression",
        type=Name(["zstd", "none"]),
        default=default,
        show_default=True,
        help="Of file data.",
    )


def code_options(default_codec: str | None) -> Callable[[Command], Command]:
    """Without a default codec, whatever is not given stays as it is."""
    parity = width = "unchanged"
    if default_codec:
        parity = (
            "1 for a width of 3, 2 for 4 to 6, and 3 for more, or the nearest that the codec has; "
            "for peg, a third of the width"
        )
        width = "all the disks"
    options = [
        click.option(
            "--codec",
            type=Name(list(CODECS)),
            default=default_codec,
            help=f"The erasure code.  [default: {default_codec or 'unchanged'}]",
        ),
        click.option(
            "--parity",
            type=int,
            metavar="R",
            help=f"Disks' worth of redundancy in each stripe.  [default: {parity}]",
        ),
        click.option(
            "--width",
            type=click.IntRange(1),
            metavar="W",
            help=f"Disks that each stripe is spread over, parity included.  [default: {width}]",
        ),
        click.option(
            "--option",
            "options",
            multiple=True,
            metavar="KEY=VALUE",
            callback=_parse_code_options,
            help="An option of the codec; `ldpcfs codecs` lists them.",
        ),
    ]

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _parse_code_options(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> Any:
    parsed: dict[str, int | str] = {}
    for text in values:
        key, equals, value = (part.strip() for part in text.partition("="))
        key = key.lower().replace("-", "_")
        if not key or not equals or key in ("name", "disks", "parity"):
            raise click.BadParameter(f"'{printable(text)}' is not an option's KEY=VALUE")
        parsed[key] = int(value) if value.isdecimal() and len(value) < 10 else value
    return parsed
