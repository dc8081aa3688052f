"""Real programs on a mount, and again after a remount."""

import subprocess
import sys
from pathlib import Path

import pytest

import ldpcfs

_WAL = """
import sqlite3, sys
db = sqlite3.connect("db", timeout=100, isolation_level=None)
for n in range(150):
    db.execute("INSERT INTO t VALUES (?, randomblob(3000))", (sys.argv[1],))
"""
_CHECK_WAL = """
import sqlite3
db = sqlite3.connect("db")
assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
assert db.execute("SELECT count(*) FROM t GROUP BY who").fetchall() == [(150,), (150,)]
"""
_FIO = "fio --name=v --rw=randwrite --bsrange=1k-64k --size=8m --numjobs=4 --verify=crc32c"
PROGRAMS = {
    "git": (
        """cp -a "$SOURCE" ../origin; git -C ../origin init -q; git -C ../origin add .
        git -C ../origin commit -qm one; git clone -q ../origin clone; cd clone
        echo more >> __init__.py; git commit -qam two; git gc -q --aggressive --prune=now""",
        """cd clone; git fsck --strict; test -z "$(git status --porcelain)"
        git commit -q --allow-empty -m more; git gc -q; git fsck --strict""",
    ),
    "rsync": (
        """cp -a "$SOURCE" ../tree; cd ../tree; ln __init__.py hard; ln -s __init__.py soft
        truncate -s 50M sparse; echo end >> sparse
        "$PYTHON" -c 'import os; os.setxattr("hard", "user.a", b"b")'
        setfacl -m u:1234:rw hard; setfacl -m g:99:rx,d:u:1234:rwx fs; mkfifo fs/pipe
        rsync -aHAXS ./ ../mnt/copy""",
        """test -z "$(rsync -aHAXSi ../tree/ copy)"; test -z "$(rsync -aHAXSic ../tree/ copy)"
        test "$(stat -c %b copy/sparse)" -lt 100; getfacl -n copy/__init__.py | grep -q 1234:rw""",
    ),
    "sqlite": (
        """sql='PRAGMA journal_mode = WAL; CREATE TABLE t (who, data)'
        "$PYTHON" -c "import sqlite3; sqlite3.connect('db').executescript('$sql')"
        "$PYTHON" -c "$WAL" one & "$PYTHON" -c "$WAL" two; wait $!""",
        '"$PYTHON" -c "$CHECK_WAL"',
    ),
    "tar": (
        'cp -a "$SOURCE" ../tree; tar -C .. --format=posix -cf one.tar tree; tar -xpf one.tar',
        "tar -df one.tar; tar -cf two.tar tree; tar -C .. -df two.tar",
    ),
    "venv": ('"$PYTHON" -m venv env', "env/bin/python -m pip --version | grep -q mnt/env"),
    "fio": (_FIO, f"{_FIO} --verify_only"),
}


@pytest.mark.parametrize("program", PROGRAMS)
def test_program(site, program):
    author = {
        f"GIT_{role}_{part}": "test"
        for role in ("AUTHOR", "COMMITTER")
        for part in ("NAME", "EMAIL")
    }
    environment = (
        site.environment
        | author
        | {
            "SOURCE": str(Path(ldpcfs.__file__).parent),
            "PYTHON": sys.executable,
            "WAL": _WAL,
            "CHECK_WAL": _CHECK_WAL,
            "GIT_CONFIG_GLOBAL": "/dev/null",
        }
    )

    def run(script):
        done = subprocess.run(
            ["bash", "-exc", script], cwd=site.mnt, env=environment, capture_output=True
        )
        assert done.returncode == 0, (done.stdout[-2000:], done.stderr[-2000:])

    make, check = PROGRAMS[program]
    site.create().mount()
    run(make)
    run(check)
    site.remount()
    run(check)
