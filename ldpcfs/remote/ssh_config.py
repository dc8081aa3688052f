"""What OpenSSH's client would make of a host's settings, where asyncssh makes something else."""

import contextlib
import getpass
import os
import re
from typing import Any, ClassVar, NamedTuple, cast

import asyncssh
from asyncssh.config import ConfigParseError, SSHClientConfig

_USER_FILE, _SYSTEM_FILE = "~/.ssh/config", "/etc/ssh/ssh_config"
_KEY_KINDS = "rsa", "ecdsa", "ecdsa_sk", "ed25519", "ed25519_sk", "ed448", "dsa"
_USUAL_FILES = {
    "UserKnownHostsFile": ["~/.ssh/known_hosts", "~/.ssh/known_hosts2"],
    "GlobalKnownHostsFile": ["/etc/ssh/ssh_known_hosts", "/etc/ssh/ssh_known_hosts2"],
    "IdentityFile": [f"~/.ssh/id_{kind}" for kind in _KEY_KINDS],
    "CertificateFile": [],
}


class Target(NamedTuple):
    host: str
    port: int | None
    user: str | None


class _Config(SSHClientConfig):
    _percent_expand: ClassVar = {*SSHClientConfig._percent_expand, "UserKnownHostsFile"}  # type: ignore[misc]


class Settings:
    def __init__(self, target: Target) -> None:
        self._target = target
        own, system = (
            [path] if os.access(path, os.R_OK) else []
            for path in (os.path.expanduser(_USER_FILE), _SYSTEM_FILE)
        )
        try:
            self._load([*own, *system])
        except ConfigParseError:
            self._load(own)  # The system's may use words that asyncssh has yet to learn.

    @property
    def identities_only(self) -> bool:
        return bool(self._config.get("IdentitiesOnly"))

    @property
    def agent(self) -> str | None:
        path = cast(str | None, self._config.get("IdentityAgent", "SSH_AUTH_SOCK"))
        if path == "SSH_AUTH_SOCK" or (path and path.startswith("$")):
            return os.getenv(path.removeprefix("$"))
        return path and os.path.expanduser(path)

    @property
    def jumps(self) -> list[Target]:
        """The hosts to go through, nearest first."""
        targets = []
        for hop in filter(None, str(self._config.get("ProxyJump") or "").split(",")):
            match = re.fullmatch(r"(?:ssh://)?(?:(.+)@)?(\[.+\]|[^:]+)(?::(\d+))?", hop)
            if not match:
                raise ConfigParseError("ProxyJump is malformed")
            targets.append(Target(match[2].strip("[]"), int(match[3] or 0) or None, match[1]))
        return targets

    def files(self, option: str) -> list[str]:
        """Those that it names replace the usual ones, even if none of them exists."""
        paths = cast(list[str], self._config.get(option, _USUAL_FILES[option]))
        return [path for path in map(os.path.expanduser, paths) if os.path.isfile(path)]

    def connect_options(self) -> dict[str, Any]:
        host, port, user = self._target
        hosts = self._known_hosts()
        return {
            "host": host,
            "port": port or (),
            "username": user or (),
            "config": self._paths,
            "known_hosts": lambda name, _, port: _keys_of(hosts, name, port),
        }

    def _load(self, paths: list[str]) -> None:
        host, port, user = self._target
        who = getpass.getuser(), user or (), host, port or ()
        self._paths, self._config = paths, _Config.load(None, paths, False, False, False, *who)
        if self._config.has_match_final():
            self._config = _Config.load(None, paths, False, False, True, *who)

    def _known_hosts(self) -> asyncssh.SSHKnownHosts:
        """A line that cannot be understood, or a file that cannot be read, vouches for nothing."""
        hosts = asyncssh.SSHKnownHosts()
        for path in *self.files("UserKnownHostsFile"), *self.files("GlobalKnownHostsFile"):
            with (
                contextlib.suppress(OSError),
                open(path, encoding="ascii", errors="replace") as file,
            ):
                for line in file:
                    with contextlib.suppress(ValueError):
                        hosts.load(_without_empty_names(line))
        return hosts


def _keys_of(hosts: asyncssh.SSHKnownHosts, name: str, port: int | None) -> tuple[Any, ...]:
    """They go by the host's name alone, since its address is only what the network says."""
    keys, authorities, revoked, *_ = hosts.match(name, "", port)
    # `match` forgets what is revoked for this port when it falls back on the keys for no port.
    return keys, authorities, [*revoked, *hosts._match(name, "", port)[2]]


def _without_empty_names(line: str) -> str:
    """A stray comma would make a key good for every host."""
    words = line.split()
    if len(words) < 3:
        return ""
    at = words[0].startswith("@")
    words[at] = ",".join(filter(None, words[at].split(",")))
    return " ".join(words) if words[at] else ""
