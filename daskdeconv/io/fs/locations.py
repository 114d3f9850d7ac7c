"""Paths and fsspec URLs, in a form that any worker can use and any message can show."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from http.client import responses
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from daskdeconv.errors import InputError
from daskdeconv.io.fs.options import options_for
from daskdeconv.io.fs.retries import TRANSIENT_STATUSES, http_status, with_causes
from daskdeconv.io.fs.visit import Visit
from daskdeconv.io.fs.web import ServerBusyError

PathOrUrl = str | os.PathLike[str]

_USER = re.compile(r"(?<=://)([^/\s@:]*:[^\s]*?|[^/\s]*)@(?=[^/\s@]*(?:[/\s]|$))")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s'\"=]*=[^\s'\"]*)")
_SECRET_NAME = re.compile(r"key|secret|token|passw|passphrase|credential|auth|connection_string|cookie|sig", re.I)
_UNDECODED = re.compile("[\udc80-\udcff]")  # how Python holds the bytes of a name that is not UTF-8
_REMOTE_REMEDY = "the address, credentials and storage options"
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}


def printable(text: str) -> str:
    """`text` with the bytes of a file name that is not UTF-8 read as Windows Latin, so that it can be stored."""
    return _UNDECODED.sub(lambda match: os.fsencode(match[0]).decode("cp1252", "backslashreplace"), text)


def redact(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """`text` without the passwords and queries of its URLs, and without the secrets in `storage_options`."""
    for secret in sorted(_secrets(storage_options or {}), key=len, reverse=True):
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", "***", text)
    return _QUERY.sub(r"\1", _USER.sub("", text))


def _secrets(value: Any, *, secret: bool = False) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _secrets(item, secret=secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets(item, secret=secret)
    elif secret and isinstance(value, str) and value:
        yield value


@dataclass(frozen=True)
class Location:
    """A file or folder on some filesystem. It can be pickled, and as text it shows no credentials."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)  # absolute, as `fs` wants it
    url: str = field(repr=False)  # absolute, as fsspec and zarr want it; may hold credentials
    storage_options: dict[str, Any] | None = field(repr=False, hash=False)  # never empty, which zarr refuses
    visit: Visit | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return printable(redact(self.url))

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        return self.at(posixpath.join(self.bare_path, name) + self._query)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_on_web(self) -> bool:
        return self.path.startswith(("http://", "https://"))

    @property
    def is_gzipped(self) -> bool:
        return self.suffix == ".gz"

    @property
    def unzipped(self) -> "Location":
        """The name that the file would have if it were not gzipped."""
        return self.parent / self.stem if self.is_gzipped else self

    @property
    def name(self) -> str:
        return posixpath.basename(self.bare_path.rstrip("/"))

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        """The extension in lower case, with its dot."""
        return posixpath.splitext(self.name)[1].lower()

    @property
    def parent(self) -> "Location":
        return self.at(posixpath.dirname(self.bare_path.rstrip("/")) + self._query)

    @property
    def _query(self) -> str:
        return "".join(self.path.partition("?")[1:]) if self.is_on_web else ""

    @property
    def bare_path(self) -> str:
        """The path without the query of a web address."""
        return self.path.removesuffix(self._query)

    def at(self, path: str) -> "Location":
        """Another path on the same filesystem."""
        first, *outer = self.url.partition("::")
        if self.is_local:
            path = url = _with_slashes(path)
        elif "://" in path:
            url = path
        elif self.path and first.rstrip("/").endswith(self.path.lstrip("/")):
            url = first.rstrip("/").removesuffix(self.path.lstrip("/")) + path.lstrip("/") + "".join(outer)
        elif outer and "://" not in first:  # a cache in front of the filesystem that has the path
            url = self.url.rstrip("/").removesuffix(self.path.lstrip("/")) + path.lstrip("/")
        else:
            url = self.fs.unstrip_protocol(path) + "".join(outer)
        return replace(self, path=path, url=url)

    def during(self, visit: Visit) -> "Location":
        return replace(self, visit=visit)

    def without_visit(self) -> "Location":
        return replace(self, visit=None)

    def is_file(self) -> bool:
        """Whether the file is there. fsspec would ask a web server to send it."""
        if not self.is_on_web:
            return self.fs.isfile(self.path)
        try:
            self.fs.info(self.path)
        except FileNotFoundError as error:
            cause = _web_cause(error)
            if cause and http_status(cause) not in (401, 403):  # a bucket denies what it does not have
                raise
            return False
        return True

    def refuse_if_denied(self) -> None:
        """Name the cause, if a web server keeps this file back and does not merely lack it."""
        if self.is_on_web:
            with self.reading():
                try:
                    self.fs.info(self.path)
                except FileNotFoundError as error:
                    if _web_cause(error):
                        raise

    def open_stream(self) -> IO[bytes]:
        """The file, to be read once from start to end."""
        # A web server need not serve ranges for this.
        return self.fs.open(self.path, "rb", **({"block_size": 0} if self.is_on_web else {}))

    def read_start(self, limit: int) -> bytes:
        """The file's first `limit` bytes, or all of a shorter file."""
        content = bytearray()
        with self.open_stream() as stream:
            while len(content) < limit and (piece := stream.read(min(limit - len(content), 2**22))):
                content += piece
        return bytes(content)

    def redact(self, text: str) -> str:
        """`text` without this location's credentials."""
        passwords = [unquote(user.partition(":")[2]) for user in _USER.findall(self.url)]
        return redact(text, {**(self.storage_options or {}), "passwords": passwords})

    @contextmanager
    def hiding_credentials(self) -> Iterator[None]:
        """Let failures pass as they are, so that they can be retried, unless they show a credential."""
        try:
            yield
        except Exception as error:
            if (shown := self.redact(str(error))) == str(error):
                raise
            kind = type(error) if isinstance(error, FileNotFoundError | PermissionError | InputError) else OSError
            raise kind(shown) from None

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn a failure to reach this location into an `InputError` that holds no credentials."""
        try:
            yield
        except Exception as error:
            cause = _web_cause(error) if self.is_on_web or "::http" in self.url else None
            if cause is None and isinstance(error, FileNotFoundError):
                raise InputError(f"{self} does not exist. Check the spelling.") from None
            # Clients of object stores raise classes of their own, such as for missing credentials.
            foreign = not self.is_local and type(error).__module__ not in ("builtins", InputError.__module__)
            if isinstance(error, InputError) or not (isinstance(error, OSError) or foreign):
                raise
            raise InputError(f"Cannot read {self} {self._explained(cause or error)}") from None

    def _explained(self, error: BaseException) -> str:
        status = http_status(error)
        if status in responses:
            remedy = "Try again later" if status in TRANSIENT_STATUSES else f"Check {_REMOTE_REMEDY}"
            return f"(HTTP {status} {responses[status]}). {remedy}."
        cause = self.redact(f"{type(error).__name__}: {error}").rstrip(".: ")
        return f"({cause}). Check {'the path and its permissions' if self.is_local else _REMOTE_REMEDY}."


def _web_cause(error: BaseException) -> BaseException | None:
    """The failure of a request that fsspec reports as a missing file, unless the file is indeed missing."""
    for cause in with_causes(error):
        if isinstance(cause, ServerBusyError) or type(cause).__module__.startswith("aiohttp"):
            return None if http_status(cause) in (404, 410) else cause
    return None


def locate(location: PathOrUrl | Location, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Resolve a path or URL. Paths are made absolute, because workers start in other folders."""
    if isinstance(location, Location):
        return location
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"Expected a path or a URL, not {type(location).__name__}.")
    text = os.fspath(location)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path. Give the name of a file or folder, or a URL.")
    if not re.match(r"(\w+::)*[A-Za-z][\w+.-]+://", text) or text.startswith(("file://", "local://")):
        path = _absolute(text)
        return Location(LocalFileSystem(), path, path, None)

    *inner, last = text.split("::") if "[" not in text else [text]
    if inner and ("://" not in last or last.startswith("file://")):  # such as the archive in zip://a.txt::data.zip
        text = "::".join([*inner, f"file://{_absolute(last)}"])
    try:
        options = options_for(text, storage_options or {})
        fs, path = fsspec.url_to_fs(text, **options)
    except InputError:
        raise
    except ImportError as error:
        package = _PACKAGES.get(last.partition("://")[0])
        remedy = f"Run: pip install {package}" if package else str(error)
        raise InputError(f"{redact(text)} needs a package that is not installed. {remedy}") from None
    except Exception as error:
        cause = redact(str(error), storage_options).rstrip(".")
        raise InputError(f"Cannot use {redact(text)} ({cause}). Check the URL and the storage options.") from None
    return Location(fs, path, text, options or None)


def _with_slashes(path: str) -> str:
    """A local path as it is split here. Windows writes backslashes, and takes ``C:`` for the working folder."""
    drive, rest = os.path.splitdrive(path)
    return (drive + (rest or os.sep)).replace(os.sep, "/")


def _absolute(path: str) -> str:
    # Not resolved: the binary of a linked imzML file is looked for beside the link.
    absolute = Path(LocalFileSystem._strip_protocol(path))
    if ".." in absolute.parts:
        absolute = absolute.resolve() if absolute.name == ".." else absolute.parent.resolve() / absolute.name
    return absolute.as_posix()
