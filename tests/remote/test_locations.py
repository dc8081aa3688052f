"""URLs that are taken, and those that are refused without being repeated."""

import sys

import pytest

from ldpcfs.control.protocol import Request, parse_request
from ldpcfs.disks.locations import disk_at, normalise
from ldpcfs.support.errors import PoolError

pytestmark = pytest.mark.timeout(60)


@pytest.mark.parametrize(
    ("typed", "recorded"),
    [
        ("SFTP://me@host:2222//a b/c/", "sftp://me@host:2222/a b/c"),
        ("sftp://[::1]/a", "sftp://[::1]/a"),
        ("s3://bucket/", "s3://bucket"),
        ("s3://profile=my-b2@bucket//a/", "s3://profile=my-b2@bucket/a"),
        ("S3+HTTPS://host.invalid//bucket/", "s3+https://host.invalid/bucket"),
        ("s3+http://profile=p@[::1]:9000/bucket/a/", "s3+http://profile=p@[::1]:9000/bucket/a"),
    ],
)
def test_a_url_has_one_spelling(typed, recorded):
    assert normalise(typed) == normalise(recorded) == recorded


@pytest.mark.parametrize(
    "url",
    [
        "sftp://me:hunter2@127.0.0.1/a",
        "sftp://me:12/hunter2@127.0.0.1/a",
        "sftp://127.0.0.1/a?password=hunter2",
        "sftp://127.0.0.1/a#hunter2",
        "sftp://127.0.0.1:99999/hunter2",
        "sftp://127.0.0.1/../hunter2",
        "sftp://-hunter2/a",
        "s3://key:hunter2@bucket/a",
        "s3://hunter2@bucket/a",
        "s3://bucket/a?X-Amz-Signature=hunter2",
        "s3://profile=key:hunter2@bucket/a",
        "s3+https://hunter2@127.0.0.1/bucket",
        "s3+https://key:hunter2@127.0.0.1/bucket",
        "s3+https://hunter2",
        "s3+http://127.0.0.1:0/hunter2",
        "ftp://me:hunter2@127.0.0.1/a",
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(PoolError, match="a disk's URL must") as raised:
        normalise(url)
    assert "hunter2" not in str(raised.value)


def test_no_command_repeats_a_password(site):
    url = "sftp://me:hunter2@127.0.0.1/a"
    for arguments, code in [
        (["create", url, "--disks", 3], 1),
        (["mount", url, site.mnt], 1),
        (["status", url], 1),
        (["disk", "add", site.pool, url], 1),
        (["repair", site.pool, "--replace", f"old={url}"], 1),
        (["repair", site.pool, "--replace", url], 2),
    ]:
        done = site.run(*arguments, expect=code)
        assert "hunter2" not in done.stdout + done.stderr + site.log()


@pytest.mark.parametrize(("extra", "library"), [("sftp", "asyncssh"), ("s3", "s3fs")])
def test_an_absent_library_names_the_extra(extra, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"ldpcfs.remote.{extra}", raising=False)
    with pytest.raises(PoolError, match=rf"\({library}\); run: pip install 'ldpcfs\[{extra}\]'"):
        disk_at(f"{extra}://localhost/a")


def test_a_request_may_leave_out_the_scheduler():
    for arguments in {}, {"scheduler": None}, {"scheduler": "localhost:8786"}:
        assert parse_request(Request("scrub", arguments).to_line()).arguments == arguments
    for bad in Request("scrub", {"scheduler": 1}), Request("status", {"scheduler": None}):
        with pytest.raises(PoolError):
            parse_request(bad.to_line())
