"""A location as zarr reads it."""

import asyncio
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from daskdeconv.io.fs.listing import missing_if_unlisted
from daskdeconv.io.fs.locations import Location


class _RemoteStore(FsspecStore):
    """zarr asks for many objects that need not exist, and a bucket may deny those."""

    location: Location

    async def get(self, key: str, *args: Any, **options: Any) -> Any:
        try:
            return await super().get(key, *args, **options)
        except PermissionError as denial:
            return await asyncio.to_thread(self._none_if_unlisted, key, denial)

    def _none_if_unlisted(self, key: str, denial: PermissionError) -> None:
        try:
            with missing_if_unlisted(self.location / key):
                raise denial
        except FileNotFoundError:
            return


def readable_store(location: Location) -> Store:
    if location.is_local:  # as text, a path that holds "::" would be taken for a URL
        return LocalStore(location.path, read_only=True)
    store: Any = _RemoteStore.from_url(location.url, location.storage_options, read_only=True)
    store.location = location.without_visit()
    return store
