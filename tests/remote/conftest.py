import os
import random
import secrets
import sys
from contextlib import ExitStack
from unittest import mock

import boto3
import pytest

import ldpcfs
from harness.mounts import run_create, wait_until
from harness.providers import Provider
from harness.servers import Moto, Proxy, Sshd, isolated


@pytest.fixture(scope="session")
def moto(tmp_path_factory):
    with Moto(tmp_path_factory.mktemp("moto"), keys_per_page=10) as server:
        yield server


class World:
    """An sshd and a bucket's name. This process and its commands reach both through proxies."""

    def __init__(self, stack, site, moto):
        self.site, self.moto, self.home = site, moto, site.root / "home"
        self.sshd = stack.enter_context(Sshd(site.root / "sshd"))
        self.to_sshd = stack.enter_context(Proxy(self.sshd.port))
        self.to_moto = stack.enter_context(Proxy(moto.port))
        self.sshd.introduce(self.home, "server", self.to_sshd.port)
        site.environment = isolated(self.home) | moto.variables(self.to_moto.port)
        site.environment["XDG_STATE_HOME"] = str(site.root / "state")
        stack.enter_context(mock.patch.dict(os.environ, site.environment, clear=True))
        stack.callback(_forget_s3_client)
        self.bucket = f"bucket-{secrets.token_hex(4)}"
        self.s3 = boto3.client("s3", endpoint_url=moto.variables()["AWS_ENDPOINT_URL"])
        stack.callback(self.s3.close)
        stack.callback(self.delete_bucket)
        stack.callback(lambda: print((self.sshd.directory / "log").read_text()[-1000:]))
        self.disks = []

    def location(self, kind, name="disk"):
        """Local disks are kept apart, or the server's would be found as their neighbours."""
        homes = {
            "local": self.site.root / "local",
            "sftp": f"sftp://server{self.site.pool}",
            "s3": f"s3://{self.bucket}",
        }
        return f"{homes[kind]}/{name}"

    def create(self, kinds, *options):
        self.disks = [self.location(kind, f"disk{n}") for n, kind in enumerate(kinds.split())]
        run_create(*self.disks, *options)

    def store(self, mebibytes):
        data = random.Random(2).randbytes(mebibytes << 20)
        with ldpcfs.open_pool(self.disks[0], write=True) as pool, pool.open("/file", "wb") as file:
            file.write(data)
        return {"file": data}

    def mount(self):
        self.site.run("mount", self.disks[0], self.site.mnt)
        self.site.adopt_daemon()

    def listing(self, prefix=""):
        pages = self.s3.get_paginator("list_objects_v2").paginate(Bucket=self.bucket, Prefix=prefix)
        return {it["Key"]: it for page in pages for it in page.get("Contents", ())}

    def objects(self, prefix=""):
        return {
            key: self.s3.get_object(Bucket=self.bucket, Key=key)["Body"].read()
            for key in self.listing(prefix)
        }

    def wipe(self, prefix=""):
        while keys := self.listing(prefix):
            self.s3.delete_objects(
                Bucket=self.bucket, Delete={"Objects": [{"Key": k} for k in keys]}
            )

    def delete_bucket(self):
        if self.bucket in [it["Name"] for it in self.s3.list_buckets()["Buckets"]]:
            self.wipe()
            self.s3.delete_bucket(Bucket=self.bucket)


def _forget_s3_client():
    """The process keeps its clients, and the next test has another endpoint."""
    if module := sys.modules.get("ldpcfs.remote.s3_clients"):
        module.forget_clients()


@pytest.fixture
def world(site, moto):
    with ExitStack() as stack:
        yield World(stack, site, moto)


class Cloud:
    """Mocked providers, each with a profile in the home of this process and its commands."""

    def __init__(self, stack, site):
        self.site, self.home, self._stack = site, site.root / "home", stack
        site.environment = isolated(self.home) | {"XDG_STATE_HOME": str(site.root / "state")}
        stack.enter_context(mock.patch.dict(os.environ, site.environment, clear=True))
        stack.callback(_forget_s3_client)

    def provider(self, name="provider"):
        provider = self._stack.enter_context(Provider(name))
        provider.introduce(self.home)
        return provider

    def mount(self, disk):
        """In the foreground, since no disk need be local to say which process is the mount."""
        process = self.site.start("mount", disk, self.site.mnt, "-f")
        wait_until(lambda: os.path.ismount(self.site.mnt) or process.poll() is not None)
        assert process.poll() is None, process.communicate()
        return process


@pytest.fixture
def cloud(site):
    with ExitStack() as stack:
        yield Cloud(stack, site)
