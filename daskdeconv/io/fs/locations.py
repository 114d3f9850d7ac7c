"""Paths and fsspec URLs, in a form that any worker can use and any message can show."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from daskdeconv.errors import InputError

PathOrUrl = str | os.PathLike[str]

_USER = re.compile(r"(?<=://)([^/\s@:]*:[^\s]*?|[^/\s]*)@(?=[^/\s@]*(?:[/\s]|$))")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s'\"=]*=[^\s'\"]*)")
_SECRET_NAME = re.compile(r"key|secret|token|passw|passphrase|credential|auth|connection_string|cookie|sig", re.I)
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}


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

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        return self.at(posixpath.join(self.bare_path, name) + self._query)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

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
        return "".join(self.path.partition("?")[1:]) if self.path.startswith(("http://", "https://")) else ""

    @property
    def bare_path(self) -> str:
        """The path without the query of a web address."""
        return self.path.removesuffix(self._query)

    def at(self, path: str) -> "Location":
        """Another path on the same filesystem."""
        first, *outer = self.url.partition("::")
        if self.is_local or "://" in path:
            url = path
        elif self.path and first.rstrip("/").endswith(self.path.lstrip("/")):
            url = first.rstrip("/").removesuffix(self.path.lstrip("/")) + path.lstrip("/") + "".join(outer)
        elif outer and "://" not in first:  # a cache in front of the filesystem that has the path
            url = self.url.rstrip("/").removesuffix(self.path.lstrip("/")) + path.lstrip("/")
        else:
            url = self.fs.unstrip_protocol(path) + "".join(outer)
        return replace(self, path=path, url=url)

    def open_stream(self) -> IO[bytes]:
        """The file, to be read once from start to end."""
        # A web server need not serve ranges for this.
        return self.fs.open(self.path, "rb", **({"block_size": 0} if self.path.startswith("http") else {}))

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
        except FileNotFoundError:
            raise InputError(f"{self} does not exist. Check the spelling.") from None
        except Exception as error:
            # Clients of object stores raise classes of their own, such as for missing credentials.
            foreign = not self.is_local and type(error).__module__ not in ("builtins", InputError.__module__)
            if not (isinstance(error, OSError) or foreign):
                raise
            remedy = "the path and its permissions" if self.is_local else "the address, credentials and storage options"
            cause = self.redact(f"{type(error).__name__}: {error}").rstrip(".")
            raise InputError(f"Cannot read {self} ({cause}). Check {remedy}.") from None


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
    options = dict(storage_options) if storage_options else None
    try:
        fs, path = fsspec.url_to_fs(text, **(options or {}))
    except ImportError as error:
        package = _PACKAGES.get(last.partition("://")[0])
        remedy = f"Run: pip install {package}" if package else str(error)
        raise InputError(f"{redact(text)} needs a package that is not installed. {remedy}") from None
    except Exception as error:
        cause = redact(str(error), options).rstrip(".")
        raise InputError(f"Cannot use {redact(text)} ({cause}). Check the URL and the storage options.") from None
    return Location(fs, path, text, options)


def _absolute(path: str) -> str:
    # Not resolved: the binary of a linked imzML file is looked for beside the link.
    absolute = Path(LocalFileSystem._strip_protocol(path))
    if ".." in absolute.parts:
        absolute = absolute.resolve() if absolute.name == ".." else absolute.parent.resolve() / absolute.name
    return absolute.as_posix()
