"""`man`: manual pages, made from the commands' own help."""

import inspect
import os
import re
from collections.abc import Iterator
from importlib.metadata import version

import click

from ..support.text import counted, printable
from .parameters import Location


@click.command()
@click.argument("directory", type=Location())
def man(directory: str) -> None:
    """Write a manual page for each command into DIRECTORY/man1.

    For `man ldpcfs` to find them, give /usr/local/share/man or ~/.local/share/man.
    """
    root = click.get_current_context().find_root()
    folder = directory if os.path.basename(directory.rstrip("/")) == "man1" else f"{directory}/man1"
    os.makedirs(folder, exist_ok=True)
    contexts = list(_with_descendants(root))
    for context in contexts:
        with open(f"{folder}/{_name(context)}.1", "w", encoding="utf-8") as file:
            file.write(_page(context))
    click.echo(f"Wrote {counted(len(contexts), 'page')} to {printable(folder)}.")


def _children(context: click.Context) -> Iterator[click.Context]:
    if isinstance(group := context.command, click.Group):
        for name in group.list_commands(context):
            if (command := group.get_command(context, name)) and not command.hidden:
                yield click.Context(command, context, name)


def _with_descendants(context: click.Context) -> Iterator[click.Context]:
    yield context
    for child in _children(context):
        yield from _with_descendants(child)


def _name(context: click.Context) -> str:
    return f"{_name(context.parent)}-{context.info_name}" if context.parent else "ldpcfs"


def _page(context: click.Context) -> str:
    command, name = context.command, _name(context)
    lines = [
        f'.TH {name.upper()} 1 "" "ldpcfs {version("ldpcfs")}" "ldpcfs manual"',
        ".nh",
        ".ad l",
        ".SH NAME",
        _text(f"{name} - {_summary(command)}"),
        ".SH SYNOPSIS",
        f"\\fB{_text(context.command_path)}\\fR",
        _text(" ".join(command.collect_usage_pieces(context))),
        ".SH DESCRIPTION",
        "\n.PP\n".join(map(_paragraph, inspect.cleandoc(command.help or "").split("\n\n"))),
    ]
    options = (it for it in command.get_params(context) if isinstance(it, click.Option))
    records = (it.get_help_record(context) for it in options)
    lines += _list("OPTIONS", [record for record in records if record])
    children = [(f"{_name(it)}(1)", _summary(it.command)) for it in _children(context)]
    lines += _list("COMMANDS", children)
    if context.parent:
        lines += [".SH SEE ALSO", f".BR {_text(_name(context.parent))} (1)"]
    return "\n".join(lines) + "\n"


def _summary(command: click.Command) -> str:
    return command.get_short_help_str(limit=200)


def _list(heading: str, entries: list[tuple[str, str]]) -> list[str]:
    items = [f".TP\n\\fB{_text(term)}\\fR\n{_text(meaning)}".rstrip() for term, meaning in entries]
    return [f".SH {heading}", *items] if items else []


def _paragraph(text: str) -> str:
    """Click keeps the lines of one that begins with a backspace."""
    if text.startswith("\b"):
        return "\n.br\n".join(map(_text, text[1:].strip().splitlines()))
    return _text(text)


def _text(text: str) -> str:
    """As one line of roff, in which nothing is a request or an escape."""
    text = " ".join(text.split()).replace("\\", "\\e").replace("-", "\\-")
    for character, name in ("'", "aq"), ("~", "ti"), ("^", "ha"):
        text = text.replace(character, f"\\({name}")
    return re.sub(r"^\.", r"\\&.", re.sub("`([^`]*)`", r"\\fB\1\\fR", text))
