"""The keys to offer a server, in OpenSSH's order. A server hangs up after a few wrong ones."""

import contextlib
from collections.abc import Sequence

import asyncssh
from asyncssh import SSHAgentClient, SSHCertificate, SSHKeyPair

from .ssh_config import Settings

_UNUSABLE = OSError, ValueError


async def keys_to_offer(settings: Settings, agent: SSHAgentClient | None) -> list[SSHKeyPair]:
    """The agent's keys that the settings name, then its others, then those that are only in files.

    A file that is absent, is no key, or needs a passphrase is passed over.
    """
    held: Sequence[SSHKeyPair] = ()
    if agent:
        with contextlib.suppress(*_UNUSABLE):
            held = await agent.get_keys()
    paths, in_files = settings.files("IdentityFile"), list[SSHKeyPair]()
    certificates = _certificates(
        [*settings.files("CertificateFile"), *(f"{it}-cert.pub" for it in paths)]
    )
    for path in paths:
        with contextlib.suppress(*_UNUSABLE):
            in_files += asyncssh.load_keypairs([path], certlist=certificates)
    named = {key.key_public_data for key in in_files} | _public_halves(paths)
    named |= {it.public_data for it in certificates}
    first = [key for key in held if key.public_data in named]
    others = [] if settings.identities_only else [key for key in held if key not in first]
    certified = []
    if agent and held and certificates:
        with contextlib.suppress(*_UNUSABLE):  # Asked for again, since a certificate changes a key.
            again = await agent.get_keys([it.key.public_data for it in certificates])
            certified = list(asyncssh.load_keypairs(again, certlist=certificates))
    offers: dict[bytes, SSHKeyPair] = {}
    for key in *certified, *first, *others, *in_files:
        offers.setdefault(key.public_data, key)
    return list(offers.values())


def _public_halves(paths: Sequence[str]) -> set[bytes]:
    """They can be read without the passphrase."""
    found = set()
    for path in *paths, *(f"{path}.pub" for path in paths):
        with contextlib.suppress(*_UNUSABLE):
            found.add(asyncssh.read_public_key(path).public_data)
    return found


def _certificates(paths: Sequence[str]) -> list[SSHCertificate]:
    found: list[SSHCertificate] = []
    for path in paths:
        with contextlib.suppress(*_UNUSABLE):
            found += asyncssh.load_certificates(path)
    return found
