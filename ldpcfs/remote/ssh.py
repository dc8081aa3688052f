"""An SFTP session with a server whose host key is known."""

import asyncio
import contextlib
import errno
import os
import threading
import time
from typing import NamedTuple

import asyncssh
from asyncssh.config import ConfigParseError
from fsspec.asyn import get_loop, sync
from sshfs import SSHFileSystem

from ..disks.locations import Url
from ..support.errors import cause, os_error
from .service import CONNECT_SECONDS, Transient
from .ssh_config import Settings, Target
from .ssh_keys import keys_to_offer

_MOST_JUMPS = 8
_REFUSAL_SECONDS = 60
"""Servers ban those who keep failing to log in, so a refusal is remembered."""


class _Login(NamedTuple):
    hops: list[SSHFileSystem]
    """The connection to each jump host, and last the one to the server."""
    sftp: asyncssh.SFTPClient


class Session:
    """Each disk has its own, since a server works through a session's requests one at a time."""

    def __init__(self, url: Url) -> None:
        self._target = Target(url.host.strip("[]"), url.port, url.user)
        self._current: _Login | None = None
        self._lock = threading.Lock()
        self._failure = os_error(errno.ENOTCONN)
        self._failed_until = 0.0
        self._closing: set[asyncio.Task[None]] = set()

    @property
    def sftp(self) -> asyncssh.SFTPClient:
        if current := self._current:
            return current.sftp
        raise Transient(errno.ENOTCONN, "the connection was lost")

    def connect(self) -> None:
        asked_at = time.monotonic()
        with self._lock:
            if (current := self._current) and not current.hops[-1].client.is_closed():
                return
            self.disconnect()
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
            _close(current.hops)

    def close_later(self, file: asyncssh.SFTPClientFile) -> None:
        """Saves a round trip. What was written has been synced, so the answer tells nothing."""

        async def close() -> None:
            with contextlib.suppress(OSError, asyncssh.Error):
                await file.close()

        task = asyncio.create_task(close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)

    def _log_in(self) -> _Login:
        hops: list[SSHFileSystem] = []

        async def start() -> asyncssh.SFTPClient:
            starting = hops[-1].client.start_sftp_client(path_errors="surrogateescape")
            client: asyncssh.SFTPClient = await asyncio.wait_for(starting, CONNECT_SECONDS)
            return client

        with contextlib.ExitStack() as undo:
            undo.callback(_close, hops)
            for settings in _route(self._target):
                hops.append(_connect(settings, hops[-1].client if hops else None))
            sftp = sync(get_loop(), start)
            undo.pop_all()
        return _Login(hops, sftp)


def _route(target: Target) -> list[Settings]:
    """Each host on the way. asyncssh would go through them without our keys and checks."""
    route = [Settings(target)]
    while jumps := route[0].jumps:
        route[:0] = map(Settings, jumps)
        if len(route) > _MOST_JUMPS:
            raise ConfigParseError("ProxyJump leads round in a circle")
    return route


def _connect(settings: Settings, tunnel: asyncssh.SSHClientConnection | None) -> SSHFileSystem:
    agent = asyncssh.SSHAgentClient(path) if (path := settings.agent) else None
    try:
        keys = sync(get_loop(), asyncio.wait_for, keys_to_offer(settings, agent), CONNECT_SECONDS)
        return SSHFileSystem(
            **settings.connect_options(),
            tunnel=tunnel,
            client_keys=keys or None,
            client_certs=[],
            agent_path=None,
            agent_identities=None,
            agent_forwarding=False,
            connect_timeout=CONNECT_SECONDS,
            keepalive_interval=CONNECT_SECONDS,
            # AES-GCM first: processors have instructions for it.
            encryption_algs="^aes128-gcm@openssh.com,aes256-gcm@openssh.com",
            skip_instance_cache=True,
        )
    finally:
        if agent:
            get_loop().call_soon_threadsafe(agent.close)


def _close(hops: list[SSHFileSystem]) -> None:
    for hop in reversed(hops):
        get_loop().call_soon_threadsafe(hop.client.close)


def _explain(error: Exception) -> OSError:
    """Never FileNotFoundError: an absent key file does not make the disk absent."""
    if isinstance(error, asyncssh.HostKeyNotVerifiable):
        detail = "the server's host key is unknown or has changed; verify it by connecting with ssh"
        return os_error(errno.EKEYREJECTED, detail)
    if isinstance(error, PermissionError | asyncssh.PermissionDenied):
        return os_error(errno.EKEYREJECTED, "the server accepts none of your SSH keys")
    if isinstance(error, asyncssh.DisconnectError) and "authentication failures" in error.reason:
        detail = "the server hung up after too many wrong SSH keys; name yours with IdentityFile"
        return os_error(errno.EKEYREJECTED, detail)
    if isinstance(error, FileNotFoundError | ValueError):
        problem = getattr(error, "filename", None) or type(error).__name__
        return os_error(errno.EINVAL, f"cannot use your SSH configuration or keys ({problem})")
    number = getattr(error, "errno", None) or 0
    reason = os.strerror(number) if number > 0 else cause(error)
    return Transient(errno.EHOSTUNREACH, f"cannot connect to the server: {reason}")
