"""The drives that other tests rely on do lose, refuse and keep what they are said to."""

import errno
import os

import pytest

from harness.devices import Devices, forget_cached


@pytest.fixture
def device(tmp_path):
    with Devices(tmp_path / "images") as devices:
        device = devices.new(tmp_path / "drive", 16)
        write_durably(device.point / "synced", b"kept")
        yield device
    assert not os.path.ismount(tmp_path / "drive")


def write_durably(path, content):
    with open(path, "wb", buffering=0) as file:
        file.write(content)
        os.fsync(file.fileno())


def test_unplugging_loses_only_what_was_not_synced(device):
    with open(device.point / "synced", "r+b", buffering=0) as file:
        file.write(b"lost")
        device.unplug()
        assert os.listdir(device.point) == []
        device.mount()
        with pytest.raises(OSError):
            os.fsync(file.fileno())
    assert (device.point / "synced").read_bytes() == b"kept"


def test_broken_sectors_hide_behind_the_cache(device):
    device.break_sectors()
    assert (device.point / "synced").read_bytes() == b"kept"
    forget_cached(device.point)
    with pytest.raises(OSError):
        (device.point / "synced").read_bytes()
    device.unplug()
    assert (device.mount().point / "synced").read_bytes() == b"kept"


def test_a_refused_write_stays_in_the_cache_only(device):
    device.refuse_writes()
    with open(device.point / "synced", "r+b", buffering=0) as file:
        file.write(b"lost")
        with pytest.raises(OSError) as refusal:
            os.fsync(file.fileno())
    assert refusal.value.errno == errno.EIO
    assert (device.point / "synced").read_bytes() == b"lost"
    device.unplug()
    assert (device.mount().point / "synced").read_bytes() == b"kept"
    write_durably(device.point / "new", b"taken")


def test_a_full_drive_takes_writes_once_there_is_room(device):
    device.fill()
    with pytest.raises(OSError) as refusal:
        write_durably(device.point / "new", bytes(100_000))
    assert refusal.value.errno == errno.ENOSPC
    device.make_room()
    write_durably(device.point / "new", bytes(100_000))
