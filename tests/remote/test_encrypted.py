"""An encrypted pool over three providers, none of which is trusted."""

import json

import ldpcfs
from harness.mounts import run_create
from harness.servers import Dask, isolated
from harness.transforms import PASSPHRASE, text


def test_it_survives_each_provider_and_is_repaired_on_dask_without_the_key(cloud, site):
    providers = [cloud.provider(name) for name in ("one", "two", "three")]
    disks, data = [it.url("bucket/disk") for it in providers], text(3 << 20)
    (key := site.root / "key").write_bytes(PASSPHRASE)
    run_create(*disks, "--encrypt", "--key-file", key)
    key.unlink()
    with (
        ldpcfs.open_pool(disks[0], write=True, passphrase=PASSPHRASE) as pool,
        pool.open("a telling name", "wb") as file,
    ):
        file.write(data)

    def assert_survives(number):
        providers[number].down = True
        with ldpcfs.open_pool(disks[number - 1], passphrase=PASSPHRASE) as pool:
            assert pool.open("a telling name").read() == data
        providers[number].down = False

    for number in range(3):
        assert_survives(number)
    providers[1].wipe()
    for provider in providers:
        provider.introduce(home := site.root / "worker")
    with Dask(site.root / "dask", [isolated(home)]) as dask:
        place = f"{disks[1]}={disks[1]}"
        done = site.run(
            "repair", disks[0], "--replace", place, "--scheduler", dask.address, "--json"
        )
    report = json.loads(done.stdout)
    assert report["state"] == "healthy" and report["encrypted"] and not report["notes"]
    assert_survives(0)
    assert_survives(2)
    stored = b"".join(content for it in providers for content in it.objects().values())
    assert len(stored) > len(data)
    assert not [it for it in (data[:32], b"a telling name", PASSPHRASE) if it in stored]
