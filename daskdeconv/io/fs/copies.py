"""Temporary copies of the files that cannot be read by range: gzipped ones, and those on a plain web server."""

import logging
import shutil
import tempfile
import threading
import weakref
from functools import lru_cache

from daskdeconv.io.fs.contents import open_content
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS, retry
from daskdeconv.io.fs.web import RangesIgnoredError

logger = logging.getLogger(__name__)

MAX_COPIES = 8
_LOCK = threading.Lock()


class LocalCopy:
    """The content of a file, fetched at first use into a temporary file that not even a kill leaves behind."""

    def __init__(self, file: Location) -> None:
        self._source = file
        self._lock = threading.Lock()
        self._size: int | None = None
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)

    def size(self) -> int:
        with self._lock:
            if self._size is None:
                self._size = retry(self._fetch, FIRST_CONTACT_SECONDS)
            return self._size

    def read(self, start: int, end: int) -> bytes:
        end = min(end, self.size())
        with self._lock:
            self._file.seek(start)
            return self._file.read(max(end - start, 0))

    def _fetch(self) -> int:
        logger.info("Copying %s to a temporary file, since it cannot be read by range", self._source)
        self._file.seek(0)
        self._file.truncate()
        with open_content(self._source) as stream:
            shutil.copyfileobj(stream, self._file, 2**20)
        return self._file.tell()


def local_copy(file: Location) -> LocalCopy | None:
    """This process's copy of a file, or None if the file can be read by range where it is."""
    if not (file.is_gzipped or file.is_on_web):
        return None
    with _LOCK:
        return _copy_for(file, file.visit and file.visit.name)


@lru_cache(MAX_COPIES)
def _copy_for(file: Location, visit: str | None) -> LocalCopy | None:
    if not file.is_gzipped:
        try:
            file.fs.cat_file(file.path, start=0, end=1)
        except RangesIgnoredError:
            pass
        else:
            return None
    return LocalCopy(file.without_visit())
