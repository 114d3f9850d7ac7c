"""A web client that names a server's refusals, waits out those that pass, and never takes a file for a range."""

import asyncio
import calendar
import logging
import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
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
    """A server answered the request for a part of a file with all of it, or with a part of its compressed form."""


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
        pause = max(retries.back_off(attempt), _asked_pause(response.headers))
        if time.monotonic() - started >= retries.FIRST_CONTACT_SECONDS or pause > MAX_RETRY_AFTER_SECONDS:
            error = ServerBusyError(f"The server keeps answering HTTP {response.status}")
            error.status = response.status
            raise error
        logger.info("%s answered HTTP %d. Trying again in %.1f s", request.url.host, response.status, pause)
        await asyncio.sleep(pause)
        attempt += 1


def _asked_pause(headers: Mapping[str, str]) -> float:
    """``Retry-After`` in seconds. A date counts from the server's own, since the two clocks may differ."""
    asked = headers.get("Retry-After", "").strip()
    if asked.isdecimal():
        return float(asked)
    return _timestamp(asked) - (_timestamp(headers.get("Date", "")) or time.time())


def _timestamp(date: str) -> float:
    """0 for what is no date."""
    try:
        return calendar.timegm(parsedate_to_datetime(date).utctimetuple())
    except (ValueError, OverflowError):
        return 0


async def _refuse_ignored_range(
    request: "aiohttp.ClientRequest", send: "aiohttp.ClientHandlerType"
) -> "aiohttp.ClientResponse":
    asked = request.headers.get("Range")
    if not asked:
        return await send(request)
    request.headers["Accept-Encoding"] = "identity"  # or the range would count the bytes of the compressed file
    response = await send(request)
    if response.status not in (200, 206) or _is_range(response, asked):
        return response
    response.close()
    raise RangesIgnoredError(
        f"The server {request.url.host} ignores range requests, or compresses what they ask for. This source needs "
        "them: download it first."
    )


def _is_range(response: "aiohttp.ClientResponse", asked: str) -> bool:
    if response.headers.get("Content-Encoding", "identity").lower() not in ("identity", "none", ""):
        return False
    if response.status == 206 or "Content-Range" in response.headers:
        return True
    from_start = re.fullmatch(r"bytes=0-([0-9]+)", asked)  # the range may be the whole file
    return bool(
        from_start and response.content_length is not None and response.content_length <= int(from_start[1]) + 1
    )
