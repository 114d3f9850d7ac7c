"""A web client that names a server's refusals, waits out those that pass, and never takes a file for a range."""

import asyncio
import logging
import re
import time
from typing import TYPE_CHECKING, Any

from daskdeconv.errors import InputError
from daskdeconv.io.fs import retries

if TYPE_CHECKING:
    import aiohttp

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 30.0
READ_SECONDS = 120.0  # of silence; a download as a whole may take any time
MAX_RETRY_AFTER_SECONDS = 60.0


class RangesIgnoredError(InputError):
    """A server answered the request for a part of a file with all of it."""


class ServerBusyError(OSError):
    """A server kept failing. It is no error of aiohttp, since fsspec takes those to mean that a file is missing."""

    status: int


async def get_client(**options: Any) -> "aiohttp.ClientSession":
    """The session for fsspec's option of the same name."""
    import aiohttp

    options.setdefault("timeout", aiohttp.ClientTimeout(None, sock_connect=CONNECT_SECONDS, sock_read=READ_SECONDS))
    options["middlewares"] = (_refuse_ignored_range, _retry_while_busy, *options.get("middlewares", ()))
    return aiohttp.ClientSession(**options)


async def _retry_while_busy(
    request: "aiohttp.ClientRequest", send: "aiohttp.ClientHandlerType"
) -> "aiohttp.ClientResponse":
    started = time.monotonic()
    attempt = 0
    while True:
        response = await send(request)
        if response.status not in retries.TRANSIENT_STATUSES or request.method not in ("GET", "HEAD"):
            return response
        response.close()
        asked = response.headers.get("Retry-After", "").strip()
        pause = max(retries.back_off(attempt), int(asked) if asked.isdecimal() else 0)
        if time.monotonic() - started >= retries.FIRST_CONTACT_SECONDS or pause > MAX_RETRY_AFTER_SECONDS:
            error = ServerBusyError(f"The server keeps answering HTTP {response.status}")
            error.status = response.status
            raise error
        logger.info("%s answered HTTP %d. Trying again in %.1f s", request.url.host, response.status, pause)
        await asyncio.sleep(pause)
        attempt += 1


async def _refuse_ignored_range(
    request: "aiohttp.ClientRequest", send: "aiohttp.ClientHandlerType"
) -> "aiohttp.ClientResponse":
    response = await send(request)
    asked = request.headers.get("Range")
    if not asked or response.status != 200 or "Content-Range" in response.headers:
        return response
    from_start = re.fullmatch(r"bytes=0-([0-9]+)", asked)
    if from_start and response.content_length is not None and response.content_length <= int(from_start[1]) + 1:
        return response  # the range is the whole file
    response.close()
    raise RangesIgnoredError(
        f"The server {request.url.host} ignores range requests, which this source needs. Download it first."
    )
