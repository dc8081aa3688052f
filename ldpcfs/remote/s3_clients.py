"""The client for each endpoint and profile. It is costly to make, so disks share it."""

import os
import threading
import time
from typing import NamedTuple

from botocore.session import Session
from s3fs import S3FileSystem

from .service import CONNECT_SECONDS, REQUEST_SECONDS
from .stray_errors import expect_stray

_RELOAD_SECONDS = 10
"""How often refused keys are looked up again if no file has changed: a program may supply them."""
_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}


class Account(NamedTuple):
    """What is None is left to the environment."""

    endpoint: str | None
    profile: str | None


class Client:
    """It holds the credentials that were found when it was first used."""

    def __init__(self, account: Account) -> None:
        self._files, self._made_at = _state_of_files(), time.monotonic()
        endpoint, region = _from_profile(account.profile) if account.profile else (None, None)
        self.filesystem = S3FileSystem(
            profile=account.profile,
            endpoint_url=account.endpoint or endpoint,
            client_kwargs={"region_name": region},
            config_kwargs={
                "connect_timeout": CONNECT_SECONDS,
                "read_timeout": REQUEST_SECONDS,
                "retries": {"total_max_attempts": 1},  # Only `Service.ask` repeats a request.
                "max_pool_connections": 256,
                # Not every provider knows the newer checksums, so uploads carry Content-MD5.
                "request_checksum_calculation": "when_required",
                # Each block has our own, and one bad bit must not make a whole object unreadable.
                "response_checksum_validation": "when_required",
            },
            skip_instance_cache=True,
        )
        self.filesystem.retries = 1
        expect_stray()

    @property
    def may_be_outdated(self) -> bool:
        age = time.monotonic() - self._made_at
        return age > _RELOAD_SECONDS or self._files != _state_of_files()


_clients: dict[Account, Client] = {}
_lock = threading.Lock()


def client_for(account: Account) -> Client:
    with _lock:
        if account not in _clients:
            _clients[account] = Client(account)
        return _clients[account]


def reload_credentials(account: Account, refused: Client) -> bool:
    """Returns whether the next request gets another client, which may have other keys."""
    with _lock:
        if _clients.get(account) is refused and refused.may_be_outdated:
            del _clients[account]
        return _clients.get(account) is not refused


def forget_clients() -> None:
    with _lock:
        _clients.clear()


def _from_profile(name: str) -> tuple[str | None, str | None]:
    """Its endpoint and region. botocore would let the environment's, meant for other disks, win."""
    session = Session(profile=name)
    settings = session.get_scoped_config()
    services = session.full_config.get("services", {}).get(settings.get("services"), {})
    endpoint = services.get("s3", {}).get("endpoint_url") or settings.get("endpoint_url")
    return endpoint, settings.get("region")


def _state_of_files() -> list[tuple[int, int, int] | None]:
    states: list[tuple[int, int, int] | None] = []
    for variable, usual in _FILES.items():
        try:
            found = os.stat(os.path.expanduser(os.path.expandvars(os.getenv(variable, usual))))
            states.append((found.st_ino, found.st_size, found.st_ctime_ns))
        except OSError:
            states.append(None)
    return states
