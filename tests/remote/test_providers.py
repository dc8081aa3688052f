"""Pools on S3 providers that differ from AWS, and from each other."""

import json
import random

import pytest

import ldpcfs
from harness.mounts import MIB, assert_pool_holds, run_create
from harness.providers import Refusal
from ldpcfs.control.protocol import Request
from ldpcfs.disks.locations import disk_at
from ldpcfs.format import labels
from ldpcfs.support.errors import PoolError
from ldpcfs.tools.routing import perform

pytestmark = pytest.mark.timeout(180)
BEHAVIOURS = {
    "AWS": {},
    "no conditional PUT": {"conditions": "unsupported"},
    "ETag without quotes": {"conditions": "unquoted"},
    "every condition fails": {"conditions": "failing"},
    "one write a second": {"one_write_a_second": True},
}


def store(disk, name, size=2 * MIB):
    data = random.Random(name).randbytes(size)
    with ldpcfs.open_pool(disk, write=True) as pool, pool.open(f"/{name}", "wb") as file:
        file.write(data)
    return {name: data}


def state_after(job, disk):
    arguments = {"missing_only": False, "replace": {}} if job == "repair" else {}
    return perform([disk], Request(job, arguments))["state"]


def beside_local_disks(site, url):
    disks = [*(str(site.disk(number)) for number in range(3)), url]
    run_create(*disks)
    return disks[0]


@pytest.mark.parametrize("behaviour", BEHAVIOURS)
def test_a_disk_is_caught_up_rebuilt_and_mended(cloud, site, behaviour):
    provider = cloud.provider()
    vars(provider).update(BEHAVIOURS[behaviour])
    pool = beside_local_disks(site, provider.url("bucket/disk"))
    files = store(pool, "first")
    held = provider.objects("bucket/disk/chunks")

    provider.down = True
    files |= store(pool, "missed")
    provider.down = False
    assert state_after("status", pool) == "degraded"
    assert state_after("repair", pool) == "healthy"
    chunks = provider.objects("bucket/disk/chunks")
    assert held.items() < chunks.items()

    provider.wipe()
    assert state_after("repair", pool) == "healthy"
    assert provider.objects("bucket/disk/chunks") == chunks

    name = max(chunks, key=lambda name: len(chunks[name]))
    provider.rot(name, len(chunks[name]) // 2)
    assert state_after("scrub", pool) != "healthy"
    assert state_after("repair", pool) == state_after("scrub", pool) == "healthy"
    assert provider.objects("bucket/disk/chunks") == chunks
    site.delete_disks(1, 2)
    assert_pool_holds(pool, files)


@pytest.mark.parametrize("conditions", ["checked", "unquoted"])
def test_an_object_that_changes_while_it_is_mended_keeps_both_changes(cloud, conditions):
    provider = cloud.provider()
    provider.conditions = conditions
    disk, other = (disk_at(provider.url("bucket")) for _ in range(2))
    disk.prepare([])
    other.open()
    disk.put("file", [b"...."])

    def interfere(request):
        if request.condition:
            provider.before = lambda request: None
            other.put("file", [b"a..."])

    provider.before = interfere
    disk.write("file", [(3, b"b")])
    assert provider.objects() == {"bucket/file": b"a..b"}
    assert provider.requests[-1].condition


def deny(operation):
    def before(request):
        if request.operation == operation:
            raise Refusal(403, "AccessDenied")

    return before


@pytest.mark.parametrize(
    ("lack", "message"),
    [
        ({"ignores_ranges": True}, "failed to read part of a file"),
        ({"hides_new_objects": True}, "failed to list a file that was just stored"),
        ({"before": deny("PUT")}, "failed to store a file: .*AccessDenied"),
        ({"before": deny("GET")}, "failed to change a file: .*AccessDenied"),
        ({"before": deny("DELETE")}, "failed to delete a file: .*AccessDenied"),
    ],
)
def test_create_refuses_a_server_that_a_pool_could_not_live_on(cloud, site, lack, message):
    provider = cloud.provider()
    vars(provider).update(lack)
    with pytest.raises(PoolError, match=f"cannot use s3.*/bucket/disk: {message}"):
        beside_local_disks(site, provider.url("bucket/disk"))
    assert not list(site.pool.glob("*/*"))
    assert len(provider.objects()) == ("delete" in message)


def test_a_pool_spans_providers_survives_each_and_keeps_their_secrets(cloud, site):
    first, second, third = providers = [cloud.provider(name) for name in ("one", "two", "three")]
    (cloud.home / ".aws/config").write_text(
        f"[profile two]\nendpoint_url = {second.endpoint}\n"
        f"[profile three]\nservices = mine\n[services mine]\ns3 =\n endpoint_url = {third.endpoint}"
    )
    disks = [
        first.url("bucket/disk"),
        *(f"s3://profile={it}@bucket/disk" for it in ("two", "three")),
    ]
    run_create(*disks)
    files = store(disks[0], "file")
    for number, provider in enumerate(providers):
        assert provider.objects("bucket/disk/chunks")
        provider.down = True
        assert_pool_holds(disks[number - 1], files)
        provider.down = False

    second.wipe()
    done = site.run("repair", disks[2], "--replace", f"{disks[1]}={second.url('new')}", "--json")
    assert json.loads(done.stdout)["state"] == "healthy"
    third.renew_key()
    refused = site.run("status", disks[0], expect=None)
    assert "ExpiredToken" in refused.stdout
    texts = done.stdout + done.stderr + refused.stdout + refused.stderr + site.log()
    everything = b"".join([texts.encode(), *(v for it in providers for v in it.objects().values())])
    secrets = [*third.expired_keys, *(text for it in providers for text in (it.key, it.secret))]
    assert not [it for it in secrets if it.encode() in everything]


def test_a_url_with_an_endpoint_names_numbered_disks(cloud):
    home = cloud.provider().url("bucket/pool")
    run_create(home, "--disks", 3)
    assert_pool_holds(f"{home}/disk2", store(home, "file", 1000))


def test_a_profile_that_is_absent_is_named_as_the_cause(cloud):
    url = cloud.provider().url("bucket").replace("=provider", "=other")
    with pytest.raises(OSError, match="its profile is in neither"):
        disk_at(url).open()


def test_a_pool_of_format_1_gets_no_url_that_its_release_cannot_read(cloud, site, monkeypatch):
    provider = cloud.provider()
    with monkeypatch.context() as patch:
        patch.setattr(labels, "VERSION", 1)
        site.create(disks=4)
    url = provider.url("bucket")
    for request in (
        Request("disk add", {"disk": url}),
        Request("repair", {"missing_only": False, "replace": {str(site.disk(0)): url}}),
    ):
        with pytest.raises(PoolError, match="ldpcfs upgrade POOL"):
            perform([str(site.pool)], request)
    assert not provider.requests


def test_the_documented_permissions_are_enough(cloud, site):
    provider = cloud.provider()
    provider.buckets["bucket"], rights = {}, {"GET", "HEAD", "PUT", "DELETE"}

    def enforce(request):
        is_own = request.operation in rights and request.key.startswith("bucket/disk/")
        if not (is_own or request.operation == "LIST"):
            raise Refusal(403, "AccessDenied")

    provider.before = enforce
    pool = beside_local_disks(site, provider.url("bucket/disk"))
    files = store(pool, "file")
    provider.wipe()
    assert state_after("repair", pool) == "healthy"
    rights -= {"PUT", "DELETE"}
    site.delete_disks(1, 2)
    assert_pool_holds(pool, files)
