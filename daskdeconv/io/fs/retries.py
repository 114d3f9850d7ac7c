"""Telling the errors that pass from those that last, and trying again."""

import errno
import logging
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
logger = logging.getLogger(__name__)

RETRY_SECONDS = 180.0
FIRST_CONTACT_SECONDS = 10.0  # a wrong address looks like a broken connection, and should not take minutes to tell
TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_TRANSIENT_CODES = {errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE, getattr(errno, "EREMOTEIO", errno.EIO)}
_TRANSIENT_CLASS = re.compile(
    r"Connection|Timeout|Disconnected|Payload|IncompleteRead|HTTPClientError|Service(Request|Response)Error"
)
_GOOGLE_DENIAL = re.compile(r'^Forbidden: |"code": *403|: 403$')  # the last two, from a batch of deletions


def with_causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and then each one that led to it."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def http_status(error: BaseException) -> int | None:
    """The status of the answer behind an error. Each client library keeps it in a place of its own."""
    response = getattr(error, "response", None)
    candidates = [
        getattr(error, "status", None),  # aiohttp
        getattr(error, "status_code", None),  # Azure
        vars(error).get("code"),  # gcsfs and urllib
        getattr(response, "status_code", None),  # requests
    ]
    if isinstance(response, Mapping):  # botocore
        candidates.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
    return next((status for status in candidates if isinstance(status, int)), None)


def is_transient(error: BaseException) -> bool:
    """Whether waiting may cure `error`: throttling, a server's fault or a broken connection."""
    return any(map(_is_transient_itself, with_causes(error)))


def _is_transient_itself(error: BaseException) -> bool:
    if getattr(error, "errno", None) in _TRANSIENT_CODES or http_status(error) in TRANSIENT_STATUSES:
        return True
    # Classes are known by name, since none of their libraries need be installed.
    names = [kind.__name__ for kind in type(error).__mro__]
    if type(error) is Exception:  # one that cannot be pickled comes back from a worker as its repr
        names.append(str(error).partition("(")[0])
    return any(map(_TRANSIENT_CLASS.search, names))


@contextmanager
def naming_denials() -> Iterator[None]:
    """Raise a denial as `PermissionError`. gcsfs raises a plain `OSError`."""
    try:
        yield
    except OSError as error:
        if type(error) is OSError and _GOOGLE_DENIAL.search(str(error)):
            raise PermissionError(" ".join(str(error).split())) from None
        raise


def back_off(attempt: int) -> float:
    """Seconds to wait after a failed attempt, counted from 0. They vary, so that workers do not return together."""
    return min(0.25 * 2**attempt, 15.0) * random.uniform(0.5, 1.0)


def retry(action: Callable[[], T], seconds: float = RETRY_SECONDS) -> T:
    """Repeat `action` through transient errors, for about `seconds`. A denial is a `PermissionError`."""
    deadline = time.monotonic() + seconds
    attempt = 0
    while True:
        try:
            with naming_denials():
                return action()
        except Exception as error:
            if not is_transient(error) or time.monotonic() >= deadline:
                raise
            logger.info("Trying again after %s", type(error).__name__)  # its text may hold a credential
        time.sleep(back_off(attempt))
        attempt += 1
