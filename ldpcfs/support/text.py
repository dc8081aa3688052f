"""Turning values into words for people."""

import os
import shlex
from collections.abc import Iterable


def printable(text: str | bytes) -> str:
    """`text` with control characters and undecodable bytes written as escapes."""
    return "".join(c if c.isprintable() else _escape(c) for c in os.fsdecode(text))


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def shell_words(words: Iterable[str]) -> str:
    """One printable line, which a shell splits into exactly these words."""
    return " ".join(shlex.quote(it) if it.isprintable() else _dollar_quoted(it) for it in words)


def _dollar_quoted(word: str) -> str:
    plain = set(range(32, 127)) - set(b"'\\!")
    return "$'" + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in os.fsencode(word)) + "'"


def duration_text(seconds: float) -> str:
    for unit, length in ("day", 86400), ("hour", 3600), ("minute", 60):
        if seconds >= 2 * length:
            return counted(round(seconds / length), unit)
    return counted(round(seconds), "second")


def size_text(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} PiB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
