"""The commands of docs/setup.md, as written, on loop devices."""

import json
import random
import re
from pathlib import Path

from harness.home_server import HOME, UID, HomeServer
from harness.mounts import MIB, wait_until
from harness.privileges import rooted

GUIDE = (Path(__file__).parents[2] / "docs/setup.md").read_text()
SECTIONS = {
    section.partition("\n")[0]: re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    for section in GUIDE.split("\n## ")[1:]
}


def follow(server, title):
    """Returns what the section's commands printed."""
    (blocks,) = (blocks for heading, blocks in SECTIONS.items() if heading.startswith(title))
    return "".join(
        (server.as_root if block.startswith("# As root") else server.as_user)(block)
        for block in blocks
    )


def test_no_section_of_the_guide_is_left_untried():
    assert [heading[:2] for heading in SECTIONS] == ["1.", "2.", "3.", "4.", "5.", "Mo"]


@rooted
def test_from_empty_drives_to_a_replaced_one_as_an_ordinary_user(tmp_path):
    def wait_for_mail(words):
        subjects = server.path(f"{HOME}/subjects")
        wait_until(lambda: subjects.exists() and words in subjects.read_text())

    def reboot(without):
        server.as_root(f"""
            systemctl stop ldpcfs-data
            umount /srv/drive[013456]
            for number in 0 1 3 4 5 6; do [ $number = {without} ] || mount /srv/drive$number; done
            systemctl start ldpcfs-data
        """)
        server.as_user("cmp ~/big /srv/data/big; cmp ~/big /srv/data/later")
        return json.loads(server.as_user("ldpcfs status /srv/data --json || true"))

    with HomeServer(tmp_path) as server:
        for letter, size in zip("bcdefgh", (64, 64, 80, 80, 96, 96, 96), strict=True):
            server.add_drive(f"/dev/sd{letter}", size)
        follow(server, "1.")
        assert "survives the loss of any 2 disks" in follow(server, "2.")
        follow(server, "3.")
        wait_for_mail("a scrub has finished, and the pool is healthy")
        said = follow(server, "4.")
        assert "It can lose 2 more disks now" in said and "The pool is healthy" in said
        assert f"user_id={UID}" in server.as_root("findmnt /srv/data")

        server.as_user("head -c 20M /dev/urandom > ~/big; cp ~/big /srv/data; sync /srv/data")
        server.kill_drive("/srv/drive2")
        server.as_user("cp ~/big /srv/data/later; sync /srv/data")
        wait_for_mail("/srv/drive2/ldpcfs is out of use")
        said = follow(server, "5.")
        for words in "It can lose 1 more disk now", "disk replace /srv/data 2 NEW", "exit code 3":
            assert words in said
        assert "The pool is healthy" in said
        wait_for_mail("a repair has finished, and the pool is healthy")
        for line in server.path(f"{HOME}/bodies").read_text().splitlines():
            assert json.loads(line)["mount_point"] == "/srv/data"

        report = reboot(without=0)
        assert [disk["state"] for disk in report["disks"]] == ["missing", *["ok"] * 5]
        assert report["disks"][2]["path"] == "/srv/drive6/ldpcfs"


@rooted
def test_moving_in_from_drives_that_are_mostly_full(tmp_path):
    """No drive's files would fit in the pool at first, so they must take turns."""
    listing = r"""
        find {} -mindepth 1 \( -name ldpcfs -o -name lost+found -o -name snapraid.content \) \
            -prune -o -type d -printf '%P\n' -o -printf '%P %y %m %U %n %s %T@ %l\n' | sort -u
        for top in {}; do
            (cd $top; find . -name ldpcfs -prune -o -type f -name '*.*' ! -name snapraid.content \
                -exec sha256sum {{}} +)
        done | sort
    """
    rng, old = random.Random(0), "/srv/old1 /srv/old2 /srv/old3"
    with HomeServer(tmp_path) as server:
        for letter, name in zip("bcde", ("old1", "old2", "old3", "parity"), strict=True):
            server.add_drive(f"/dev/sd{letter}", 64)
            server.as_root(f"""
                mkfs.ext4 -q -m 0 -b 4096 /dev/sd{letter}
                mkdir /srv/{name}
                mount /dev/sd{letter} /srv/{name}
                touch /srv/{name}/snapraid.content
            """)
        for number, drive in enumerate(old.split()):
            server.path(f"{drive}/films/empty").mkdir(parents=True)
            for index in range(14):
                name = f"{drive}/films/{number} of\t{index}: *.mkv"
                server.path(name).write_bytes(rng.randbytes(3 * MIB - rng.randrange(MIB)))
        server.as_root("""
            fallocate -l 45M /srv/parity/snapraid.parity
            mkdir /srv/storage
            mount --bind /srv/old1 /srv/storage
            cd /srv/old2
            echo private > first.txt; chown alice first.txt; chmod 600 first.txt
            ln first.txt films/second.txt; ln -s first.txt link
        """)
        before = server.as_root(listing.format(old, old))
        said = follow(server, "Moving in")
        assert "The pool is healthy" in said and said.count("Moving ") > 3
        server.as_root("ldpcfs unmount /srv/storage; ldpcfs mount /srv/old2/ldpcfs /srv/storage")
        assert server.as_root(listing.format("/srv/storage", "/srv/storage")) == before
        assert server.as_root(f"find {old} -name ldpcfs -prune -o -type f -print") == ""
