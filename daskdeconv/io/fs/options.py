"""Storage options, of which a run has one set for both its source and its target."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import fsspec
from fsspec.registry import known_implementations

from daskdeconv.errors import InputError, suggest
from daskdeconv.io.fs.web import get_client

WEB = ("http", "https")
_S3 = ("s3", "s3a")
_NEIGHBOURS = ("http", "s3", "gcs", "abfs")  # whose options may be meant for the other end of a run
_FOR_ANY = {"asynchronous", "batch_size", "loop", "skip_instance_cache"}
_FOR_LISTINGS = {"listings_expiry_time", "max_paths", "use_listings_cache"}


def options_for(url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `options` that are meant for the filesystem of `url`. Options under a protocol's name are its alone."""
    protocol = url.rpartition("::")[2].partition("://")[0] if "[" not in url else url.partition("://")[0]
    if not url.startswith(f"{protocol}://"):  # a chain, whose options fsspec hands out by protocol
        web = {protocol: {"get_client": get_client, **options.get(protocol, {})}} if protocol in WEB else {}
        return {**options, **web}

    shared = {name: value for name, value in options.items() if not _is_section(name, value)}
    own = dict(options[protocol]) if _is_section(protocol, options.get(protocol)) else {}
    if protocol in (*WEB, *_S3):  # these hand unknown options to their client, which fails at first use
        shared = _accepted(protocol, shared)
        _refuse_unknown(set(own) - _names(protocol), protocol)
    return ({"get_client": get_client} if protocol in WEB else {}) | shared | own


def _is_section(name: str, value: object) -> bool:
    return name in known_implementations and isinstance(value, Mapping)


def _accepted(protocol: str, options: dict[str, Any]) -> dict[str, Any]:
    unknown = set(options) - _names(protocol)
    for neighbour in _NEIGHBOURS:
        if unknown:
            with suppress(ImportError):
                unknown -= _names(neighbour)
    _refuse_unknown(unknown, protocol)

    accepted = {name: value for name, value in options.items() if name in _names(protocol)}
    if isinstance(client := accepted.get("client_kwargs"), Mapping):  # the one name that both use
        other = "s3" if protocol in WEB else "http"
        foreign: set[str] = set()
        with suppress(ImportError):
            foreign = _client_names(other) - _client_names(protocol)
        accepted["client_kwargs"] = {name: value for name, value in client.items() if name not in foreign}
        _refuse_unknown(set(accepted["client_kwargs"]) - _client_names(protocol), protocol, _client_names)
    return accepted


@cache
def _names(protocol: str) -> set[str]:
    """The options that a filesystem takes."""
    names = _parameters(fsspec.get_filesystem_class(protocol).__init__) | _FOR_ANY | _FOR_LISTINGS
    if protocol in WEB:
        from aiohttp import ClientSession

        return names | _parameters(ClientSession._request)
    if protocol in _S3:
        from aiobotocore.session import AioSession

        return names | _parameters(AioSession.__init__)
    return names


def _client_names(protocol: str) -> set[str]:
    """What the option ``client_kwargs`` may hold."""
    if protocol in WEB:
        from aiohttp import ClientSession

        return _parameters(ClientSession.__init__)
    from botocore.session import Session

    return _parameters(Session.create_client)


def _parameters(function: Callable[..., Any]) -> set[str]:
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return {each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}


def _refuse_unknown(unknown: set[str], protocol: str, known: Callable[[str], set[str]] = _names) -> None:
    if unknown:
        name = min(map(str, unknown))
        raise InputError(
            f"{protocol}:// has no storage option {name!r}. {suggest(name, known(protocol))} "
            "An option for another filesystem goes under the name of its protocol."
        )
