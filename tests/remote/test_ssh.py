"""Each SSH set-up goes through OpenSSH's `sftp` and through ldpcfs, and the two must agree.

`sftp` takes its home from the password file, so every set-up names all the files that it uses.
"""

import getpass
import os
import shutil
import subprocess
from contextlib import ExitStack
from unittest import mock

import pytest

from harness.servers import LOOPBACK, Agent, Sshd, isolated, make_key
from ldpcfs.disks.locations import disk_at
from ldpcfs.remote import ssh_config

pytestmark = pytest.mark.timeout(120)
UNKNOWN_HOST, WRONG_KEYS = "host key is unknown or has changed", "none of your SSH keys|too many"


@pytest.fixture(scope="module")
def sshd(tmp_path_factory):
    """It is also its own jump host, and takes certificates that its authority has signed."""
    directory = tmp_path_factory.mktemp("sshd")
    for name in "authority", *(f"wrong{number}" for number in range(7)):
        make_key(directory / name)
    settings = {"TrustedUserCAKeys": directory / "authority.pub", "DisableForwarding": "no"}
    with Sshd(directory, PermitOpen=f"{LOOPBACK}:*", **settings) as server:
        yield server


class SetUp:
    """It works until it is changed. `options` become the settings of the host `server`."""

    def __init__(self, stack, sshd, home):
        self._stack, self.sshd, self.home = stack, sshd, home
        stack.enter_context(mock.patch.dict(os.environ, isolated(home), clear=True))
        stack.enter_context(mock.patch.object(ssh_config, "_SYSTEM_FILE", str(home / "system")))
        (home / ".ssh").mkdir()
        self.key, self.absent = sshd.directory / "user_key", home / "absent"
        self.wrong = [sshd.directory / f"wrong{number}" for number in range(7)]
        self.host = f"[{LOOPBACK}]:{sshd.port}"
        self.entry = f"{self.host} {sshd.host_key}".encode()
        self.known = self.file(".ssh/known_hosts", self.entry)
        self.options = {
            "HostName": LOOPBACK,
            "Port": sshd.port,
            "User": getpass.getuser(),
            "IdentityFile": self.key,
            "UserKnownHostsFile": self.known,
            "GlobalKnownHostsFile": self.absent,
            "UpdateHostKeys": "no",
        }
        self.jump_options = dict(self.options)

    def file(self, name, content):
        (path := self.home / name).write_bytes(content)
        path.chmod(0o600)
        return path

    def set(self, **options):
        self.options |= options

    def agent(self, *keys):
        agent = self._stack.enter_context(Agent(self.home / "a", keys))
        os.environ["SSH_AUTH_SOCK"] = str(agent.socket)
        return agent.socket

    def keygen(self, *arguments):
        subprocess.run(["ssh-keygen", "-q", *arguments], check=True, capture_output=True)

    def locked_key(self):
        path = self.file("locked", self.key.read_bytes())
        self.keygen("-p", "-a", "1", "-P", "", "-N", "passphrase", "-f", path)
        return path

    def certified_key(self):
        make_key(path := self.home / "certified")
        authority = self.sshd.directory / "authority"
        self.keygen("-s", authority, "-I", "test", "-n", getpass.getuser(), f"{path}.pub")
        return path

    def write(self):
        lines = []
        for host, options in ("server", self.options), ("jump", self.jump_options):
            lines.append(f"Host {host}\n")
            for name, values in options.items():
                lines += (f"{name} {it}\n" for it in (values if type(values) is list else [values]))
        return self.file(".ssh/config", "".join(lines).encode())


def hashed_hosts(it):
    it.keygen("-H", "-f", it.known)


def hosts_by_token(it):
    it.file(f"hosts-{it.sshd.port}", it.entry)
    it.set(UserKnownHostsFile=it.home / "hosts-%p")


def agent_by_setting(it):
    it.set(IdentityAgent=it.agent(it.key), IdentityFile=it.absent)
    del os.environ["SSH_AUTH_SOCK"]


def certificate_and_agent(it):
    key = it.certified_key()
    certificate = shutil.move(f"{key}-cert.pub", it.home / "certificate")
    it.agent(key)
    it.set(IdentityFile=f"{key}.pub", CertificateFile=[it.absent, certificate])


def jump(it, **options):
    it.set(ProxyJump="jump")
    it.jump_options |= options


def with_agent(keys, **options):
    def arrange(it):
        it.agent(*keys(it))
        it.set(**{name: value(it) if callable(value) else value for name, value in options.items()})

    return arrange


def seventh(it):
    return [*it.wrong[:6], it.key]


def after(line):
    return lambda it: it.known.write_bytes(line + b"\n" + it.entry)


ACCEPTED = {
    "plain": lambda it: None,
    "an absent IdentityFile": lambda it: it.set(IdentityFile=[it.absent, it.key]),
    "an IdentityFile that is no key": lambda it: it.set(IdentityFile=[it.file("x", b"x"), it.key]),
    "a locked key before a good one": lambda it: it.set(IdentityFile=[it.locked_key(), it.key]),
    "an absent CertificateFile": lambda it: it.set(CertificateFile=it.absent),
    "a certificate beside its key": lambda it: it.set(IdentityFile=it.certified_key()),
    "a certificate for the agent's key": certificate_and_agent,
    "a known host of one word": after(b"rubbish"),
    "a known host with a bad marker": after(b"@other host ssh-ed25519 AAAA"),
    "a known host with a bad hash": lambda it: after(b"|1|x " + it.sshd.host_key.encode())(it),
    "a known host that is not text": after(b"\xff\xfe \x80 \x81"),
    "hashed known hosts": hashed_hosts,
    "known hosts named by a token": hosts_by_token,
    "one of two known_hosts absent": lambda it: it.set(
        UserKnownHostsFile=f"{it.absent} {it.known}"
    ),
    "GlobalKnownHostsFile": lambda it: it.set(
        UserKnownHostsFile=it.absent, GlobalKnownHostsFile=it.known.rename(it.home / "global")
    ),
    "GlobalKnownHostsFile alone": lambda it: it.set(
        UserKnownHostsFile="none", GlobalKnownHostsFile=it.known.rename(it.home / "global")
    ),
    "only the agent": with_agent(lambda it: [it.key], IdentityFile=lambda it: it.absent),
    "the agent's seventh key": with_agent(seventh),
    "the seventh, by its public half": with_agent(seventh, IdentityFile=lambda it: f"{it.key}.pub"),
    "the seventh, locked in its file": with_agent(seventh, IdentityFile=SetUp.locked_key),
    "seven wrong keys and IdentitiesOnly": with_agent(lambda it: it.wrong, IdentitiesOnly="yes"),
    "seven wrong keys and no IdentityAgent": with_agent(lambda it: it.wrong, IdentityAgent="none"),
    "IdentityAgent": agent_by_setting,
    "an agent that has gone": lambda it: it.set(IdentityAgent=it.absent),
    "a jump host with an absent IdentityFile": lambda it: jump(
        it, IdentityFile=[it.absent, it.key]
    ),
}
REFUSED = {
    "an absent UserKnownHostsFile": (lambda it: it.set(UserKnownHostsFile=it.absent), UNKNOWN_HOST),
    "no UserKnownHostsFile": (lambda it: it.set(UserKnownHostsFile="none"), UNKNOWN_HOST),
    "only a malformed known host": (lambda it: it.known.write_text(it.host), UNKNOWN_HOST),
    "a host known only by its address": (
        lambda it: it.set(HostName="localhost", AddressFamily="inet"),
        UNKNOWN_HOST,
    ),
    "another host with a stray comma": (
        lambda it: it.known.write_text(f"other, {it.sshd.host_key}"),
        UNKNOWN_HOST,
    ),
    "a revoked host key": (lambda it: after(b"@revoked " + it.entry)(it), UNKNOWN_HOST),
    "a host key revoked for this port": (
        lambda it: it.known.write_bytes(
            f"{LOOPBACK} {it.sshd.host_key}@revoked ".encode() + it.entry
        ),
        UNKNOWN_HOST,
    ),
    "an unknown jump host": (lambda it: jump(it, UserKnownHostsFile="none"), UNKNOWN_HOST),
    "only an absent IdentityFile": (lambda it: it.set(IdentityFile=it.absent), WRONG_KEYS),
    "only a locked key": (lambda it: it.set(IdentityFile=it.locked_key()), WRONG_KEYS),
    "seven wrong keys in the agent": (with_agent(lambda it: it.wrong), WRONG_KEYS),
    "the agent's key, and IdentitiesOnly": (
        with_agent(lambda it: [it.key], IdentitiesOnly="yes", IdentityFile=lambda it: it.wrong[0]),
        WRONG_KEYS,
    ),
}


@pytest.fixture
def set_up(sshd, tmp_path_factory):
    with ExitStack() as stack:
        yield SetUp(stack, sshd, tmp_path_factory.mktemp("h"))


def run_sftp(config):
    command = ["sftp", "-F", config, "-b", "-", "server"]
    options = {"capture_output": True, "text": True, "start_new_session": True, "timeout": 60}
    return subprocess.run(command, input="pwd\n", **options)


def open_disk(set_up):
    disk = disk_at(f"sftp://server{set_up.home}")
    try:
        disk.open()
        assert ".ssh/" in disk.listing("")
    finally:
        disk.close()


@pytest.mark.parametrize("name", ACCEPTED)
def test_both_accept(set_up, name):
    ACCEPTED[name](set_up)
    done = run_sftp(set_up.write())
    assert done.returncode == 0, done.stderr
    open_disk(set_up)


@pytest.mark.parametrize("name", REFUSED)
def test_both_refuse(set_up, name):
    arrange, message = REFUSED[name]
    arrange(set_up)
    done = run_sftp(set_up.write())
    theirs = ["Host key verif"] if message == UNKNOWN_HOST else ["Permission denied", "Too many"]
    assert done.returncode and any(it in done.stderr for it in theirs), done.stderr
    with pytest.raises(OSError, match=message):
        open_disk(set_up)


def test_the_settings_of_the_system_come_after_those_of_the_user(set_up):
    known = set_up.known.rename(set_up.home / "global")
    set_up.file("system", f"GlobalKnownHostsFile {known}\nUser nobody\n".encode())
    del set_up.options["GlobalKnownHostsFile"]
    set_up.write()
    open_disk(set_up)
