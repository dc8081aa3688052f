"""Arguments and options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from ..codecs.catalog import CODECS
from ..support.text import printable

Command = TypeVar("Command", bound=Callable[..., Any])


class Location(click.Path):
    """A path or a URL. It is not looked at here: it may be a mount that does not answer."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not value:
            self.fail("it is empty", param, ctx)
        return value


pool_argument = click.argument("pool", nargs=-1, required=True, type=Location())
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def code_options(default_codec: str | None) -> Callable[[Command], Command]:
    options = [
        click.option(
            "--codec", type=click.Choice(list(CODECS)), default=default_codec, show_default=True
        ),
        click.option("--parity", type=int, metavar="R", help="Disks' worth of redundancy."),
        click.option("--width", type=click.IntRange(1), metavar="W", help="Disks in each stripe."),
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
        key = key.replace("-", "_")
        if not key or not equals or key in ("name", "disks", "parity"):
            raise click.BadParameter(f"'{printable(text)}' is not an option's KEY=VALUE")
        parsed[key] = int(value) if value.isdecimal() and len(value) < 10 else value
    return parsed
