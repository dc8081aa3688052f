"""What the project is for, on eight block devices and with nothing in any cache."""

import os

from harness.devices import Devices
from harness.mounts import assert_holds, fill


def test_three_drives_die_and_then_three_others(site):
    with Devices(site.root / "images") as devices:
        drives = [devices.new(site.disk(number)) for number in range(8)]

        def read_after_a_power_cut():
            site.kill()
            for drive in drives:
                if drive.is_mounted:
                    drive.unplug()
                    drive.mount()
            site.mount()
            assert_holds(site.mnt, files)

        def destroy(*numbers):
            for number in numbers:
                drives[number].destroy()
            assert_holds(site.mnt, files)
            read_after_a_power_cut()
            disks = site.report("status", expect=3)["disks"]
            missing = {disk["path"] for disk in disks if disk["state"] == "missing"}
            assert missing == {str(site.disk(number)) for number in numbers}

        site.run("create", *(drive.point for drive in drives))
        site.mount()
        files = fill(site.mnt)
        with open(site.mnt / "big", "rb") as file:
            os.fsync(file.fileno())
        destroy(0, 3, 6)

        options = []
        for number in 0, 3, 6:
            drives[number] = devices.new(site.disk(number))
            options += ["--replace", f"{site.disk(number)}={site.disk(number)}"]
        assert site.report("repair", *options)["state"] == "healthy"
        destroy(1, 2, 7)
        site.unmount()
