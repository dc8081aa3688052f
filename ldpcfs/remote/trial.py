"""Trying on a new disk all that a pool will need of its server, so that a lack shows at once."""

import contextlib
import errno
import secrets
from collections.abc import Iterator

from ..disks.lease import new_name
from ..support.errors import cause, os_error
from .service import Service


def try_out(service: Service) -> None:
    """The file is named as a lease is, so one that a crash leaves behind is cleared away."""
    name, content = new_name(exclusive=False), secrets.token_bytes(64)

    def is_listed() -> bool:
        return name in {entry.name for entry in service.ask(service.listing, "")}

    with _step("store a file"):
        service.ask(service.put, name, content)
    try:
        with _step("list a file that was just stored"):
            _require(is_listed() and service.ask(service.exists, name))
        with _step("change a file"):
            service.ask(service.write, name, [(8, b"changed!")])
        with _step("read part of a file that was just changed"):
            parts = service.ask(service.read, name, [(4, 12), (60, 8)])
            _require(parts == [content[4:8] + b"changed!", content[60:]])
    except OSError:
        with contextlib.suppress(OSError):
            service.ask(service.delete, name)
        raise
    with _step("delete a file"):
        service.ask(service.delete, name)
        _require(not is_listed())


@contextlib.contextmanager
def _step(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise os_error(error.errno or errno.EPROTO, f"failed to {action}: {cause(error)}") from None


def _require(holds: bool) -> None:
    if not holds:
        raise os_error(errno.EPROTO, "the server's answer is out of date or wrong")
