"""An SFTP session with a server whose host key is known."""

import asyncio
import contextlib
import errno
import os
import threading
import time
from typing import Any

import asyncssh
from fsspec.asyn import get_loop, sync
from sshfs import SSHFileSystem

from ..disks.locations import Url
from ..support.errors import cause, os_error
from .service import CONNECT_SECONDS, Transient

_KNOWN_HOSTS = ["~/.ssh/known_hosts", "/etc/ssh/ssh_known_hosts"]
_REFUSAL_SECONDS = 60
"""Servers ban those who keep failing to log in, so a refusal is remembered."""


class Session:
    """Each disk has its own, since a server works through a session's requests one at a time."""

    def __init__(self, url: Url) -> None:
        self._target: dict[str, Any] = {
            "host": url.host.strip("[]"),
            "port": url.port or (),
            "username": url.user or (),
        }
        self._current: tuple[SSHFileSystem, asyncssh.SFTPClient] | None = None
        self._lock = threading.Lock()
        self._failure = os_error(errno.ENOTCONN)
        self._failed_until = 0.0
        self._closing: set[asyncio.Task[None]] = set()

    @property
    def sftp(self) -> asyncssh.SFTPClient:
        if current := self._current:
            return current[1]
        raise Transient(errno.ENOTCONN, "the connection was lost")

    def connect(self) -> None:
        asked_at = time.monotonic()
        with self._lock:
            if (current := self._current) and not current[0].client.is_closed():
                return
            if asked_at >= self._failed_until:  # Those who waited for an attempt share its fate.
                try:
                    self._current = self._log_in()
                    return
                except Exception as error:
                    self._failure = _explain(error)
                    pause = 0 if isinstance(self._failure, Transient) else _REFUSAL_SECONDS
                    self._failed_until = time.monotonic() + pause
            raise type(self._failure)(*self._failure.args)

    def disconnect(self) -> None:
        current, self._current = self._current, None
        if current:
            get_loop().call_soon_threadsafe(current[0].client.close)

    def close_later(self, file: asyncssh.SFTPClientFile) -> None:
        """Saves a round trip. What was written has been synced, so the answer tells nothing."""

        async def close() -> None:
            with contextlib.suppress(OSError, asyncssh.Error):
                await file.close()

        task = asyncio.create_task(close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)

    def _log_in(self) -> tuple[SSHFileSystem, asyncssh.SFTPClient]:
        filesystem = SSHFileSystem(
            **self._target,
            known_hosts=self._known_hosts(),
            agent_forwarding=False,
            ignore_encrypted=True,
            connect_timeout=CONNECT_SECONDS,
            keepalive_interval=CONNECT_SECONDS,
            # AES-GCM first: processors have instructions for it.
            encryption_algs="^aes128-gcm@openssh.com,aes256-gcm@openssh.com",
            skip_instance_cache=True,
        )

        async def start() -> asyncssh.SFTPClient:
            starting = filesystem.client.start_sftp_client(path_errors="surrogateescape")
            client: asyncssh.SFTPClient = await asyncio.wait_for(starting, CONNECT_SECONDS)
            return client

        with contextlib.ExitStack() as undo:
            undo.callback(get_loop().call_soon_threadsafe, filesystem.client.close)
            sftp = sync(get_loop(), start)
            undo.pop_all()
        return filesystem, sftp

    def _known_hosts(self) -> list[str]:
        """Always a list: None, which is the default of sshfs, would accept any host key."""
        options = asyncssh.SSHClientConnectionOptions(config=(), client_keys=None, **self._target)
        configured = options.known_hosts if isinstance(options.known_hosts, list) else []
        paths = map(os.path.expanduser, map(str, configured or _KNOWN_HOSTS))
        return [path for path in paths if os.path.isfile(path)]


def _explain(error: Exception) -> OSError:
    """Never FileNotFoundError: an absent key file does not make the disk absent."""
    if isinstance(error, asyncssh.HostKeyNotVerifiable):
        detail = "the server's host key is unknown or has changed; verify it by connecting with ssh"
        return os_error(errno.EKEYREJECTED, detail)
    if isinstance(error, PermissionError | asyncssh.PermissionDenied):
        return os_error(errno.EKEYREJECTED, "the server accepts none of your SSH keys")
    if isinstance(error, FileNotFoundError | ValueError):
        problem = getattr(error, "filename", None) or type(error).__name__
        return os_error(errno.EINVAL, f"cannot use your SSH configuration or keys ({problem})")
    number = getattr(error, "errno", None) or 0
    reason = os.strerror(number) if number > 0 else cause(error)
    return Transient(errno.EHOSTUNREACH, f"cannot connect to the server: {reason}")
