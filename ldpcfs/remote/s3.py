"""A prefix in an S3 bucket. An object is durable, whole and listed once its PUT has been answered.

Requests go through `call_s3` of s3fs, whose file calls would add look-ups and cache listings.
"""

import asyncio
import contextlib
import errno
import io
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

from botocore import exceptions
from s3fs import S3FileSystem

from ..disks.base import Space
from ..disks.locations import Url
from ..support.errors import os_error
from .disk import RemoteDisk
from .service import (
    CONNECT_SECONDS,
    REQUEST_SECONDS,
    UNLIMITED_BYTES,
    Entry,
    Service,
    Transient,
    together,
    unexpected,
)

_ABSENT = {"NoSuchKey", "NoSuchBucket", "NotFound", "404"}
_FULL = {"QuotaExceeded", "XMinioStorageFull"}
_PASSING = {"RequestTimeout", "OperationAborted", "ConditionalRequestConflict", "BadDigest"}
_first_use = threading.Lock()


def disk_at(url: Url) -> RemoteDisk:
    return RemoteDisk(str(url), S3(url))


@cache
def _filesystem() -> S3FileSystem:
    """One for the process, since it is costly to make. Only `Service.ask` repeats a request."""
    filesystem = S3FileSystem(
        config_kwargs={
            "connect_timeout": CONNECT_SECONDS,
            "read_timeout": REQUEST_SECONDS,
            "retries": {"total_max_attempts": 1},
            "max_pool_connections": 256,
        },
        skip_instance_cache=True,
    )
    filesystem.retries = 1
    if filesystem.loop.get_exception_handler() is None:
        filesystem.loop.set_exception_handler(_report_stray_error)
    return filesystem


def _report_stray_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """When a connection breaks, aiohttp fails the request and also leaves a failed task behind."""
    if not isinstance(context.get("exception"), ConnectionError):
        loop.default_exception_handler(context)


class S3(Service):
    appends = False
    gap_bytes = 256 << 10
    repeats_writes = True

    def __init__(self, url: Url) -> None:
        self._bucket, self._prefix = url.host, f"{url.path}/".lstrip("/")

    def connect(self) -> None:
        with _first_use:
            _filesystem()

    def translate(self, error: Exception) -> OSError:
        if answer := _answer(error):
            code, status = answer
            if code in _ABSENT:
                return os_error(errno.ENOENT)
            if code in _FULL or status == 507:
                return os_error(errno.ENOSPC)
            if code in _PASSING or status in (412, 429) or status >= 500:
                return Transient(errno.EBUSY, f"the server cannot do it now ({code})")
            number = errno.EACCES if status in (401, 403) else errno.EREMOTEIO
            return os_error(number, f"the server refuses ({code})")
        if isinstance(error, exceptions.NoCredentialsError | exceptions.PartialCredentialsError):
            _filesystem.cache_clear()  # So that the next attempt looks for them again.
            return os_error(errno.ENOKEY, "no AWS credentials were found")
        if isinstance(error, exceptions.SSLError):
            return os_error(errno.EKEYREJECTED, "the server's certificate cannot be verified")
        if isinstance(error, OSError) and error.errno in (errno.ENODEV, errno.ENOLCK):
            return error  # From the disk's guard.
        lost = (
            exceptions.ConnectionError,
            exceptions.HTTPClientError,
            exceptions.IncompleteReadError,
        )
        if isinstance(error, (*lost, OSError)) or type(error).__module__.startswith("aiohttp"):
            return Transient(errno.EHOSTUNREACH, "cannot reach the server")
        return unexpected(error)

    async def reach(self) -> None:
        await self._call("list_objects_v2", Prefix=self._prefix, MaxKeys=1)

    async def create(self, directories: Sequence[str]) -> None:
        try:
            await self.reach()
        except FileNotFoundError:
            region = (await _filesystem().set_session()).meta.region_name
            place = {"CreateBucketConfiguration": {"LocationConstraint": region}}
            usual = region in (None, "us-east-1", "aws-global")  # S3 refuses to be told this one.
            await self._call("create_bucket", **({} if usual else place))

    async def exists(self, name: str) -> bool:
        try:
            await self._call("head_object", Key=self._prefix + name)
        except FileNotFoundError:
            return False
        return True

    async def listing(self, directory: str) -> list[Entry]:
        prefix = self._prefix + f"{directory}/".lstrip("/")
        entries, place = [], dict[str, str]()
        while True:
            page = await self._call("list_objects_v2", Prefix=prefix, Delimiter="/", **place)
            for it in page.get("CommonPrefixes", ()):
                entries.append(Entry(it["Prefix"][len(prefix) : -1], True, 0))
            for it in page.get("Contents", ()):
                if name := it["Key"][len(prefix) :]:  # Consoles mark a folder with an empty name.
                    entries.append(Entry(name, False, it["LastModified"].timestamp()))
            if not page.get("IsTruncated"):
                return entries
            place = {"ContinuationToken": page["NextContinuationToken"]}

    async def read(self, name: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        return await together(self._read_range(name, *it) for it in ranges)

    async def put(self, name: str, content: bytes) -> None:
        await self._call("put_object", Key=self._prefix + name, Body=io.BytesIO(content))

    async def write(self, name: str, pieces: Sequence[tuple[int, bytes]]) -> None:
        """The object is replaced, unless it has changed since it was read."""
        old, tag = await self._get(name)
        content = bytearray(old)
        for offset, data in pieces:
            content += bytes(max(offset - len(content), 0))
            content[offset : offset + len(data)] = data
        if content != old:
            body = io.BytesIO(content)
            await self._call("put_object", Key=self._prefix + name, Body=body, IfMatch=tag)

    async def delete(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            await self._call("delete_object", Key=self._prefix + name)

    async def space(self) -> Space:
        return Space(UNLIMITED_BYTES, UNLIMITED_BYTES, f"s3://{self._bucket}")

    async def _call(self, method: str, **arguments: Any) -> Any:
        return await _filesystem()._call_s3(method, Bucket=self._bucket, **arguments)

    async def _get(self, name: str, **arguments: str) -> tuple[bytes, str]:
        response = await self._call("get_object", Key=self._prefix + name, **arguments)
        try:
            return await response["Body"].read(), response["ETag"]
        finally:
            response["Body"].close()

    async def _read_range(self, name: str, offset: int, length: int) -> bytes:
        try:
            last = offset + max(length, 1) - 1
            return (await self._get(name, Range=f"bytes={offset}-{last}"))[0]
        except OSError as error:
            if (answer := _answer(error)) and answer[1] == 416:  # It begins past the end.
                return b""
            raise


def _answer(error: Exception) -> tuple[str, int] | None:
    """The server's error code and HTTP status, from behind the exception that s3fs made of them."""
    original = error.__cause__ or error
    if not isinstance(original, exceptions.ClientError):
        return None
    response = original.response
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return str(response.get("Error", {}).get("Code", status)), status
