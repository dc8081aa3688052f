"""Real servers on loopback, each with its own keys, and a network that can be slowed or cut."""

import atexit
import contextlib
import getpass
import os
import queue
import shutil
import socket
import subprocess
import sys
import threading
import time
from functools import cache
from pathlib import Path

import psutil

from harness.mounts import wait_until

LOOPBACK = "127.0.0.1"


def free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


def make_key(path):
    """Returns the public half."""
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return Path(f"{path}.pub").read_text()


@cache
def _dead_end():
    """A port that refuses connections, and that nothing else can take while the tests run."""
    holder = socket.socket()
    atexit.register(holder.close)
    holder.bind((LOOPBACK, 0))
    return f"http://{LOOPBACK}:{holder.getsockname()[1]}"


def without_services():
    """The environment, with no way left to a real provider, agent, proxy or cluster."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("AWS_", "SSH_", "DASK_", "FSSPEC_", "BOTO_"))
        and not name.lower().endswith("_proxy")
    }
    return kept | {"AWS_EC2_METADATA_DISABLED": "true", "AWS_ENDPOINT_URL": _dead_end()}


def isolated(home):
    """An environment that leads to none of the user's credentials either."""
    home.mkdir(parents=True, exist_ok=True)
    return without_services() | {
        "HOME": str(home),
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",  # As docs/remote.md advises.
    }


class Server:
    """A process, killed with its children when the block ends. It may be started again."""

    def __init__(self, directory, command, port=None, environment=None):
        directory.mkdir(parents=True, exist_ok=True)
        self.directory, self.port, self.process = directory, port, None
        self._command = [str(word) for word in command]
        self._environment = environment or isolated(directory)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with open(self.directory / "log", "ab") as log:
            self.process = subprocess.Popen(
                self._command,
                env=self._environment,
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            wait_until(self._listens)
        except BaseException:
            self.kill()
            raise

    def kill(self):
        if self.process.poll() is None:
            parent = psutil.Process(self.process.pid)
            parent.suspend()  # So that it starts no child behind our back.
            for process in [*parent.children(recursive=True), parent]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()

    def _listens(self):
        assert self.process.poll() is None, (self.directory / "log").read_text()
        with socket.socket() as probe:
            return self.port is None or probe.connect_ex((LOOPBACK, self.port)) == 0


class Sshd(Server):
    """`refused` names SFTP requests that the server is to deny. `more` are settings."""

    def __init__(self, directory, refused="", **more):
        program = shutil.which("sshd", path=f"{os.defpath}:/usr/sbin:/usr/local/sbin")
        assert program, "sshd is missing: install openssh-server"
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", 0o755, exist_ok=True)  # As root, it confines itself there.
        super().__init__(directory, [program, "-De", "-f", directory / "config"], free_port())
        self.host_key = make_key(directory / "host_key")
        (directory / "authorized_keys").write_text(make_key(directory / "user_key"))
        settings = {
            "ListenAddress": f"{LOOPBACK}:{self.port}",
            "HostKey": directory / "host_key",
            "AuthorizedKeysFile": directory / "authorized_keys",
            "AuthenticationMethods": "publickey",
            "PidFile": "none",
            "StrictModes": "no",
            "PermitUserRC": "no",
            "DisableForwarding": "yes",
            "Subsystem": "sftp internal-sftp" + (f" -P {refused}" if refused else ""),
        } | more
        (directory / "config").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))

    def introduce(self, home, alias, port=None):
        """Make `sftp://alias` lead here from that home directory, perhaps through a proxy."""
        port, directory = port or self.port, home / ".ssh"
        directory.mkdir(parents=True, exist_ok=True)
        with open(directory / "known_hosts", "a") as file:
            file.write(f"[{LOOPBACK}]:{port} {self.host_key}")
        with open(directory / "config", "a") as file:
            file.write(
                f"Host {alias}\nHostName {LOOPBACK}\nPort {port}\nUser {getpass.getuser()}\n"
                f"IdentityFile {self.directory / 'user_key'}\n"
            )


class Agent(Server):
    """An ssh-agent that holds these keys, in this order."""

    def __init__(self, directory, keys):
        # The path is relative, because a socket's may have only about 100 bytes.
        super().__init__(directory, ["ssh-agent", "-D", "-a", "socket"])
        self._keys, self.socket = keys, directory / "socket"

    def start(self):
        super().start()
        environment = self._environment | {"SSH_AUTH_SOCK": "socket"}
        command = ["ssh-add", "-q", *self._keys]
        subprocess.run(command, env=environment, cwd=self.directory, check=True, timeout=60)

    def _listens(self):
        return super()._listens() and self.socket.exists()


class Moto(Server):
    KEY, SECRET = "AKIALDPCFSTESTKEY", "a-secret-that-must-not-leak"

    def __init__(self, directory, keys_per_page=1000):
        port = free_port()
        command = [sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", port]
        paging = {"MOTO_S3_DEFAULT_MAX_KEYS": str(keys_per_page)}
        super().__init__(directory, command, port, isolated(directory) | paging)

    def variables(self, port=None):
        return {
            "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{port or self.port}",
            "AWS_ACCESS_KEY_ID": self.KEY,
            "AWS_SECRET_ACCESS_KEY": self.SECRET,
            "AWS_DEFAULT_REGION": "eu-west-1",
        }


class Dask(contextlib.ExitStack):
    """A scheduler, and a worker with one thread for each environment."""

    def __init__(self, directory, environments):
        super().__init__()
        self._directory, self._environments = directory, environments
        self.port = free_port()
        self.address = f"tcp://{LOOPBACK}:{self.port}"
        self.workers = []

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.push(self)
            command = self._command("scheduler", "--port", self.port)
            self.enter_context(Server(self._directory / "scheduler", command, self.port))
            for environment in self._environments:
                self._add_worker(environment)
            self._wait_for_workers()
            undo.pop_all()
        return self

    def _add_worker(self, environment):
        directory = self._directory / f"worker{len(self.workers)}"
        options = "--nthreads", 1, "--no-nanny", "--local-directory", directory
        command = self._command("worker", self.address, *options)
        self.workers.append(self.enter_context(Server(directory, command, None, environment)))

    def _wait_for_workers(self):
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            wait_until(lambda: len(client.nthreads()) == len(self.workers))

    def _command(self, role, *options):
        # Even without a dashboard there is an HTTP server, which would listen everywhere.
        private = "--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"
        return [sys.executable, "-m", f"distributed.cli.dask_{role}", *options, *private]


class Proxy:
    """Forwards to a port. It counts bytes, adds `delay` to each round trip, and can be cut."""

    def __init__(self, target):
        self._target, self._listener = target, socket.create_server((LOOPBACK, 0), backlog=512)
        self.port = self._listener.getsockname()[1]
        self.delay = self.sent = self.received = self.connections = 0
        self._is_cut, self._sockets, self._lock = False, set(), threading.Lock()

    def __enter__(self):
        _in_background(self._accept)
        return self

    def __exit__(self, *_):
        self.cut()
        _shut(self._listener)
        self._listener.close()

    def cut(self):
        with self._lock:
            self._is_cut = True
            for connection in self._sockets:
                _shut(connection)

    def mend(self):
        self._is_cut = False

    def is_idle(self):
        return not self._sockets

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                _in_background(self._serve, self._listener.accept()[0])

    def _serve(self, client):
        with client, socket.socket() as server:
            with self._lock:
                if self._is_cut or server.connect_ex((LOOPBACK, self._target)):
                    return
                self._sockets |= {client, server}
                self.connections += 1
            for connection in client, server:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = _in_background(self._carry, server, client, "received")
            self._carry(client, server, "sent")
            back.join()
            with self._lock:
                self._sockets -= {client, server}

    def _carry(self, source, sink, counter):
        """Bytes are late, but not held up by those before them: the line has no narrow point."""
        line = queue.SimpleQueue()

        def deliver():
            try:
                for due, data in iter(line.get, None):
                    if (early := due - time.monotonic()) > 0:
                        time.sleep(early)
                    sink.sendall(data)
                sink.shutdown(socket.SHUT_WR)
            except OSError:
                _shut(source)

        delivery = _in_background(deliver)
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 18):
                with self._lock:
                    setattr(self, counter, getattr(self, counter) + len(data))
                line.put((time.monotonic() + self.delay / 2, data))
        line.put(None)
        delivery.join()


def _shut(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread
