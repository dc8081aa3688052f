"""The program that a mount runs for its events."""

import errno
import json
import os

import pytest

from harness.mounts import MIB, is_running, uncached, wait_until
from ldpcfs.mount.alerts import Alerts, find_program
from ldpcfs.support.errors import PoolError

EVENT = {"event": "scrub_done", "message": "done"}


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_a_mount_tells_its_program_and_its_log_the_same(site):
    heard = site.root / "heard"
    heard.touch()
    program = script(site.root / "tell $(me); now", f"cat >> {heard}")

    def wait_for(name):
        def find():
            events = map(json.loads, heard.read_text().split("\n")[:-1])
            return [event for event in events if event["event"] == name]

        wait_until(find)
        assert f" {name}: " in site.log()
        return find()[0]

    site.create("ldpc2d", 3).mount(f"alert={program}")
    name = "$(touch oops)\n\udcff"
    (site.mnt / name).write_bytes(os.urandom(6 * MIB))
    site.disk(1).rename(site.root / "away")
    event = wait_for("disk_failed")
    assert (event["disk"], event["mount_point"]) == (str(site.disk(1)), str(site.mnt))
    (site.root / "away").rename(site.disk(1))
    wait_for("disk_back")
    site.run("repair", site.mnt)
    wait_for("repair_done")
    site.unmount()

    for chunk in site.pool.glob("*/chunks/*/*"):
        with open(chunk, "r+b") as file:
            file.seek(20 * 4096)
            file.write(bytes(100 * 4096))
    site.mount(f"alert={program}")
    with pytest.raises(OSError) as failure:
        uncached(site.mnt / name)
    assert failure.value.errno == errno.EIO
    assert wait_for("data_lost")["files"] == [f"/{name}"]
    wait_until(lambda: "a reader got EIO for bytes" in site.log())
    assert " of /$(touch oops)\\n\\xff" in site.log()
    site.run("scrub", site.mnt, expect=4)
    site.unmount()
    assert wait_for("scrub_done")["state"] == "lost"
    wait_for("damage_found")


def test_a_program_that_fails_or_hangs_is_logged_and_the_next_event_is_sent(tmp_path, caplog):
    body = f"""case $LDPCFS_EVENT in
        fail) echo no mail server >&2; exit 7;;
        hang) sleep 600 & echo $! > {tmp_path}/child; wait;;
        *) printf %s "$LDPCFS_MESSAGE" > {tmp_path}/message;;
    esac"""
    alerts = Alerts(script(tmp_path / "alert", body), timeout=2)
    for name in "fail", "hang", "other":
        alerts.send({"event": name, "message": "a\0b\n"})
    alerts.close(60)
    assert "exit status 7: no mail server" in caplog.text and "killed after 2" in caplog.text
    assert (tmp_path / "message").read_text() == "a\\x00b\\n"
    wait_until(lambda: not is_running(int((tmp_path / "child").read_text())))


def test_a_program_that_hangs_does_not_keep_a_mount_from_ending(tmp_path, caplog):
    note = tmp_path / "process"
    alerts = Alerts(script(tmp_path / "alert", f"echo $$ > {note}; sleep 600"), timeout=600)
    alerts.send(EVENT)
    wait_until(lambda: note.exists() and note.read_text())
    alerts.close(0)
    wait_until(lambda: not is_running(int(note.read_text())))
    assert "some alerts were not sent" in caplog.text


def test_a_program_that_has_gone_is_logged(tmp_path, caplog):
    alerts = Alerts(str(tmp_path / "gone"))
    alerts.send(EVENT)
    alerts.close(60)
    assert "failed for scrub_done: No such file" in caplog.text


@pytest.mark.parametrize(
    "name, message",
    [
        ("absent", "there is no alert program"),
        ("good --now", "it gets no arguments"),
        ("plain", "not executable"),
        ("mnt/good", "inside the pool"),
        ("link", "inside the pool"),
    ],
)
def test_a_program_that_could_not_be_run_is_refused(tmp_path, name, message):
    (tmp_path / "mnt").mkdir()
    (tmp_path / "plain").touch()
    script(tmp_path / "good", "")
    (tmp_path / "link").symlink_to(script(tmp_path / "mnt/good", ""))
    with pytest.raises(PoolError, match=message):
        find_program(f"{tmp_path}/{name}", f"{tmp_path}/mnt")
