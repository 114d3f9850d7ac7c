"""What is remembered about the files of a source, from one opening of it."""

import uuid
from typing import Any

KEPT_BYTES = 128 * 2**20


class Visit:
    """The small files that have been read, and a name under which any process may keep a copy of a large one.

    Nothing is shared between two openings, so a file that has changed is read afresh.
    """

    def __init__(self, name: str | None = None, room: int = KEPT_BYTES) -> None:
        self.name = name or uuid.uuid4().hex
        self.room = room
        self.kept: dict[str, bytes] = {}

    def keep(self, url: str, content: bytes) -> None:
        self.kept[url] = content
        self.room -= len(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return Visit, (self.name, 0)  # a worker reads each file once, and keeps none
