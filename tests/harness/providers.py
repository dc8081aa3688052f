"""A small S3 server on loopback that can behave as various providers do, and counts requests.

It runs on threads of the test's process, so a test changes its behaviour by setting attributes.
"""

import base64
import contextlib
import hashlib
import re
import socket
import threading
import time
import zlib
from dataclasses import dataclass
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

from harness.servers import LOOPBACK


class Request(NamedTuple):
    operation: str
    key: str
    size: int
    condition: str | None


class Refusal(Exception):
    """Its arguments are an HTTP status and an S3 error code."""


@dataclass
class Stored:
    data: bytes
    tag: str
    crc: str
    modified: float


class Provider:
    """It is its own account: it takes only its own access key, which is named after it.

    `conditions` says what becomes of `If-Match` on a PUT:
    "checked" as on AWS, "unsupported" (501) as on Backblaze B2, "unquoted" (412 if the ETag is in
    quotes) as on Ceph and DigitalOcean Spaces, or "failing" (412 always).
    """

    def __init__(self, name="provider"):
        self.name, self.key, self.secret = name, f"KEY{name.upper()}1", f"hush-{name}-hush"
        self.conditions = "checked"
        self.one_write_a_second = False
        """To any one key, as on Cloudflare R2."""
        self.throttled = False
        self.down = False
        """It drops every connection without an answer."""
        self.expired_keys = set()
        self.ignores_ranges = self.hides_new_objects = False
        self.before = lambda request: None
        """Called for each request. It may raise a `Refusal`."""
        self.buckets, self.requests = {}, []
        self._lock, self._connections = threading.Lock(), set()
        self._server = _Server((LOOPBACK, 0), _Handler)
        self._server.provider = self
        self.port = self._server.server_address[1]
        self.endpoint = f"http://{LOOPBACK}:{self.port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        for connection in list(self._connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._server.server_close()

    def url(self, path):
        return f"s3+http://profile={self.name}@{LOOPBACK}:{self.port}/{path}"

    def introduce(self, home):
        """Put its profile, with its present keys, in that home directory."""
        path = home / ".aws/credentials"
        path.parent.mkdir(parents=True, exist_ok=True)
        others = re.sub(rf"\[{self.name}\][^[]*", "", path.read_text()) if path.exists() else ""
        keys = f"aws_access_key_id = {self.key}\naws_secret_access_key = {self.secret}\n"
        path.write_text(f"{others}[{self.name}]\n{keys}")

    def renew_key(self):
        self.expired_keys.add(self.key)
        self.key += "1"

    def objects(self, prefix=""):
        """By bucket and key, joined with a slash."""
        with self._lock:
            return {
                f"{bucket}/{key}": stored.data
                for bucket, held in self.buckets.items()
                for key, stored in held.items()
                if f"{bucket}/{key}".startswith(prefix)
            }

    def wipe(self, prefix=""):
        with self._lock:
            for bucket, held in self.buckets.items():
                for key in [key for key in held if f"{bucket}/{key}".startswith(prefix)]:
                    del held[key]

    def rot(self, path, offset):
        """Flip one bit, and keep the checksums of what was uploaded."""
        bucket, key = path.split("/", 1)
        stored = self.buckets[bucket][key]
        data = bytearray(stored.data)
        data[offset] ^= 1
        stored.data = bytes(data)

    def answer(self, method, target, headers, body):
        url = urlsplit(target)
        bucket, _, key = unquote(url.path)[1:].partition("/")
        operation = method if key else {"GET": "LIST", "PUT": "CREATE"}.get(method, method)
        request = Request(operation, f"{bucket}/{key}", len(body), headers.get("If-Match"))
        self.requests.append(request)
        if self.throttled:
            raise Refusal(503, "SlowDown")
        access_key = re.search(r"Credential=(\w+)/", headers["Authorization"])[1]
        if access_key in self.expired_keys:
            raise Refusal(400, "ExpiredToken")
        if access_key != self.key:
            raise Refusal(403, "InvalidAccessKeyId")
        self.before(request)
        with self._lock:
            if operation == "CREATE":
                self.buckets.setdefault(bucket, {})
                return 200, {}, b""
            if (held := self.buckets.get(bucket)) is None:
                raise Refusal(404, "NoSuchBucket")
            if operation == "LIST":
                return self._list(held, dict(parse_qsl(url.query)))
            if operation == "PUT":
                return self._put(held, key, headers, body)
            if operation == "DELETE":
                held.pop(key, None)
                return 204, {}, b""
            return self._get(held.get(key), headers)

    def _list(self, held, query):
        prefix, entries = query.get("prefix", ""), {}
        for key in sorted(it for it in held if it.startswith(prefix)):
            stored, (step, slash, _) = held[key], key[len(prefix) :].partition("/")
            if self.hides_new_objects and time.time() < stored.modified + 60:
                continue
            if slash and "delimiter" in query:
                inner = _tags(Prefix=f"{prefix}{step}/")
                entries[step + slash] = f"<CommonPrefixes>{inner}</CommonPrefixes>"
            else:
                when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(stored.modified))
                inner = _tags(Key=key, LastModified=when, Size=len(stored.data))
                entries[key] = f"<Contents>{inner}</Contents>"
        return 200, {}, f"<ListBucketResult>{''.join(entries.values())}</ListBucketResult>".encode()

    def _put(self, held, key, headers, body):
        old, digest = held.get(key), hashlib.md5(body).digest()
        if headers.get("Content-MD5") not in (None, _base64(digest)):
            raise Refusal(400, "BadDigest")
        if condition := headers.get("If-Match"):
            if self.conditions == "unsupported":
                raise Refusal(501, "NotImplemented")
            if old is None:
                raise Refusal(404, "NoSuchKey")
            accepted = {"checked": [old.tag, f'"{old.tag}"'], "unquoted": [old.tag], "failing": []}
            if condition not in accepted[self.conditions]:
                raise Refusal(412, "PreconditionFailed")
        if self.one_write_a_second and old and time.time() < old.modified + 1:
            raise Refusal(429, "TooManyRequests")
        held[key] = Stored(body, digest.hex(), _base64(zlib.crc32(body).to_bytes(4)), time.time())
        return 200, {"ETag": f'"{digest.hex()}"'}, b""

    def _get(self, stored, headers):
        if stored is None:
            raise Refusal(404, "NoSuchKey")
        about = {
            "ETag": f'"{stored.tag}"',
            "Last-Modified": formatdate(stored.modified, usegmt=True),
        }
        if "Range" in headers and not self.ignores_ranges:
            first, last = map(int, re.findall(r"\d+", headers["Range"]))
            if not (part := stored.data[first : last + 1]):
                raise Refusal(416, "InvalidRange")
            about["Content-Range"] = f"bytes {first}-{first + len(part) - 1}/{len(stored.data)}"
            return 206, about, part
        if headers.get("x-amz-checksum-mode") == "ENABLED":
            about["x-amz-checksum-crc32"] = stored.crc
        return 200, about, stored.data


class _Server(ThreadingHTTPServer):
    request_queue_size = 512


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        connections = self.server.provider._connections
        connections.add(self.connection)
        with contextlib.suppress(ConnectionError):
            super().handle()
        connections.discard(self.connection)

    def serve(self):
        provider, length = self.server.provider, int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if provider.down or len(body) < length:
            self.close_connection = True
            return
        try:
            status, headers, content = provider.answer(self.command, self.path, self.headers, body)
        except Refusal as refusal:
            status, code = refusal.args
            headers, content = {}, f"<Error>{_tags(Code=code, Message=code)}</Error>".encode()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_DELETE = serve

    def log_message(self, *_):
        pass


def _tags(**values):
    return "".join(f"<{name}>{escape(str(value))}</{name}>" for name, value in values.items())


def _base64(data):
    return base64.b64encode(data).decode()
