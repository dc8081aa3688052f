"""A listening socket that puts its file back when that is removed or replaced."""

import contextlib
import logging
import os
import secrets
import select
import socket
import threading
from collections.abc import Callable

from ..support.errors import PoolError, cause
from ..support.mounts import device_at
from . import signals
from .client import is_listening
from .paths import is_private, make_private, move_aside

log = logging.getLogger(__name__)
_LOOK_SECONDS = 0.25
_own_devices: dict[str, str | None] = {}


def note_mounted(point: str) -> None:
    """The mount that is now at this point is this process's."""
    _own_devices[point] = device_at(point)


class Listener:
    """Calls `serve` on a new thread for each connection. `mount_point` may be empty."""

    def __init__(self, path: str, mount_point: str, serve: Callable[[socket.socket], None]) -> None:
        self._path, self._mount_point, self._serve = path, mount_point, serve
        self.is_ending = False
        self._closed = threading.Event()
        self._socket, self._file = self._bind()
        signals.before_exit.append(self._unlink)
        self._thread = threading.Thread(target=self._run, name="control", daemon=True)
        self._wake = os.eventfd(0)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        os.eventfd_write(self._wake, 1)
        self._thread.join()
        self._unlink()
        signals.before_exit.remove(self._unlink)
        self._socket.close()
        os.close(self._wake)

    def _bind(self) -> tuple[socket.socket, os.stat_result]:
        directory = os.path.dirname(self._path)
        make_private(directory)
        draft = f"{directory}/{secrets.token_hex(8)}.new"
        with contextlib.ExitStack() as undo:
            new = undo.enter_context(socket.socket(socket.AF_UNIX))
            new.setblocking(False)
            new.bind(draft)
            undo.callback(os.unlink, draft)
            os.chmod(draft, 0o600)
            new.listen()
            file = os.lstat(draft)
            try:
                os.rename(draft, self._path)
            except IsADirectoryError:
                move_aside(self._path)
                os.rename(draft, self._path)
            undo.pop_all()
        return new, file

    def _is_in_place(self) -> bool:
        try:
            return is_private(os.path.dirname(self._path)) and os.path.samestat(
                os.lstat(self._path), self._file
            )
        except OSError:
            return False

    def _unlink(self) -> None:
        if self._is_in_place():  # Not a later mount's.
            with contextlib.suppress(OSError):
                os.unlink(self._path)

    def _run(self) -> None:
        complaint = ""
        while not self._closed.is_set():
            waiting = select.poll()
            for source in self._socket, self._wake:
                waiting.register(source, select.POLLIN)
            waiting.poll(1000 * _LOOK_SECONDS)
            try:
                self._accept(self._socket)
                self._restore()
                complaint = ""
            except (OSError, PoolError, RuntimeError) as error:
                if complaint != (complaint := cause(error)):
                    log.warning("commands cannot reach this process: %s", complaint)
                self._closed.wait(_LOOK_SECONDS)

    def _accept(self, listening: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                connection, _ = listening.accept()
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _restore(self) -> None:
        if self.is_ending or self._is_in_place():
            return
        # After `umount -l` we live on, but the name belongs to the next mount at that point.
        if self._mount_point in _own_devices:
            now = device_at(self._mount_point)
            is_taken = now != _own_devices[self._mount_point] if now else is_listening(self._path)
            if is_taken:
                return
        old = self._socket
        self._socket, self._file = self._bind()
        log.warning("%s was removed or replaced; it has been made again", self._path)
        with old:
            self._accept(old)
