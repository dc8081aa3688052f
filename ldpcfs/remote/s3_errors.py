"""What an S3 server's refusals, and its libraries' exceptions, mean for a disk."""

import errno
from typing import NamedTuple

from botocore import exceptions

from ..support.errors import os_error
from .service import Busy, Transient, unexpected

_ABSENT = {"NoSuchKey", "NoSuchBucket", "NotFound", "404"}
_FULL = {"QuotaExceeded", "XMinioStorageFull"}
_PASSING = {"RequestTimeout", "OperationAborted", "ConditionalRequestConflict", "BadDigest"}
_THROTTLED = {"SlowDown", "Throttling", "ThrottlingException", "RequestLimitExceeded"}
_EXPIRED = {"ExpiredToken", "ExpiredRequest", "TokenRefreshRequired", "400"}
"""The answer to a HEAD has no body, so its only code is its status."""
_UNSUPPORTED = {"NotImplemented", "XNotImplemented"}
_LOST = (exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError)
_SETTINGS = {
    exceptions.NoCredentialsError: "no AWS credentials were found",
    exceptions.PartialCredentialsError: "no AWS credentials were found",
    exceptions.CredentialRetrievalError: "the AWS credentials cannot be fetched",
    exceptions.ProfileNotFound: "its profile is in neither ~/.aws/config nor ~/.aws/credentials",
    exceptions.ConfigParseError: "~/.aws/config or ~/.aws/credentials is malformed",
}


class Refusal(NamedTuple):
    code: str = ""
    status: int = 0

    @property
    def is_expiry(self) -> bool:
        return self.code in _EXPIRED

    @property
    def is_unsupported(self) -> bool:
        return self.status == 501 or self.code in _UNSUPPORTED


def refusal_in(error: Exception) -> Refusal:
    """From behind the exception that s3fs made of it. It is empty if the server gave none."""
    original = error.__cause__ or error
    if not isinstance(original, exceptions.ClientError):
        return Refusal()
    response = original.response
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return Refusal(str(response.get("Error", {}).get("Code", status)), status)


def may_blame_credentials(error: Exception) -> bool:
    refusal = refusal_in(error)
    return refusal.is_expiry or refusal.status in (401, 403) or isinstance(error, tuple(_SETTINGS))


def explain(error: Exception) -> OSError:
    if (refusal := refusal_in(error)).code:
        return _explain_refusal(refusal)
    for kind, problem in _SETTINGS.items():
        if isinstance(error, kind):
            return os_error(errno.ENOKEY, problem)
    if isinstance(error, exceptions.SSLError):
        return os_error(errno.EKEYREJECTED, "the server's certificate cannot be verified")
    if isinstance(error, OSError) and error.errno in (errno.ENODEV, errno.ENOLCK):
        return error  # From the disk's guard.
    if isinstance(error, (*_LOST, OSError)) or type(error).__module__.startswith("aiohttp"):
        return Transient(errno.EHOSTUNREACH, "cannot reach the server")
    return unexpected(error)


def _explain_refusal(refusal: Refusal) -> OSError:
    code, status = refusal
    if code in _ABSENT:
        return os_error(errno.ENOENT)
    if code in _FULL or status == 507:
        return os_error(errno.ENOSPC)
    if refusal.is_expiry:
        return os_error(errno.EKEYEXPIRED, f"the server refuses the keys as expired ({code})")
    if refusal.is_unsupported:
        return os_error(errno.ENOTSUP, f"the server does not support the request ({code})")
    if code in _PASSING | _THROTTLED or status in (408, 412, 429) or status >= 500:
        return Busy(errno.EBUSY, f"the server cannot do it now ({code})")
    number = errno.EACCES if status in (401, 403) else errno.EREMOTEIO
    return os_error(number, f"the server refuses ({code})")
