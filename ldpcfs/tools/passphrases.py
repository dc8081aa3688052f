"""Getting a passphrase from a file or from the terminal. It is never an argument."""

import getpass
import os
import sys
import termios
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import click

from ..control import signals
from ..support.errors import KeyNeeded, PoolError
from ..support.key_files import read_key_file
from .parameters import Location

Result = TypeVar("Result")

key_file_option = click.option(
    "--key-file", type=Location(), metavar="FILE", help="Holds an encrypted pool's passphrase."
)


def with_passphrase(
    key_file: str | None, action: Callable[[bytes | None], Result], option: str = "--key-file FILE"
) -> Result:
    """Without a key file, the user is asked only if the action turns out to need a passphrase."""
    if key_file is not None:
        return action(read_key_file(key_file))
    try:
        return action(None)
    except KeyNeeded:
        pass
    return action(old_passphrase(None, option))


def old_passphrase(key_file: str | None, option: str) -> bytes:
    if key_file is not None:
        return read_key_file(key_file)
    return _ask("Passphrase: ", f"the pool is encrypted; give {option}")


def new_passphrase(key_file: str | None, option: str) -> bytes:
    if key_file is not None:
        return read_key_file(key_file)
    passphrase = _ask("New passphrase: ", f"give {option}")
    if passphrase != _ask("Type it again: ", f"give {option}"):
        raise PoolError("the two passphrases differ; nothing was changed")
    return passphrase


def _ask(prompt: str, otherwise: str) -> bytes:
    if not (sys.stdin and sys.stdin.isatty()):
        raise PoolError(f"{otherwise}, or run this on a terminal to be asked for a passphrase")
    signals.expect("nothing was changed")
    # A signal ends the process without unwinding, which would leave the terminal's echo off.
    restore = partial(termios.tcsetattr, 0, termios.TCSANOW, termios.tcgetattr(0))
    signals.before_exit.append(restore)
    try:
        passphrase = os.fsencode(getpass.getpass(prompt))
    except EOFError:
        passphrase = b""
    except UnicodeDecodeError:
        raise PoolError(f"what was typed is not valid text; {otherwise}") from None
    finally:
        signals.before_exit.remove(restore)
    if not passphrase:
        raise PoolError("the passphrase is empty")
    return passphrase
