"""The words of a command that belong to no flag: is one missing, or one too many?

Click hands every such word to SOURCE, where a stray one would pass for a missing file, and repeats what it cannot
place. A stray word is often the rest of a storage option, and so may be a secret.
"""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import click

_ASSIGNMENT = re.compile(r"([\w.-]+)=(.*)", re.DOTALL)
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,6}[/\\]?$")
_SECRET_NAME = re.compile(r"key|secret|token|passw|credential", re.IGNORECASE)
_DASHES = tuple("\u2010\u2011\u2012\u2013\u2014\u2212")
_HARMLESS = re.compile(r"\W{0,2}[A-Za-z][a-z_-]{0,15}|[-+]?[\d.,]{1,8}|[\w./\\-]{1,60}\.[A-Za-z]{2,7}")


def check_words(
    context: click.Context, words: Sequence[str], arguments: Mapping[str, Any], left_over: Sequence[str]
) -> None:
    """Refuse a missing TARGET or a stray word, given how click has shared out `words` among the `arguments`."""
    sources = list(arguments["sources"]) if isinstance(arguments.get("sources"), tuple | list) else []
    single = {name: word for name, word in arguments.items() if isinstance(word, str)}
    target = single.get("target")

    strays = [word for word in (*sources, *single.values()) if _is_assignment(word)]
    strays += left_over
    if target is not None and len(sources) > 1:
        strays += _after_the_target([*sources, target])
    if len(sources) > 1:
        strays += filter(_names_nothing, sources)
    if "file" in single and _follows_storage_option(single["file"], words) and _names_nothing(single["file"]):
        strays.append(single["file"])
    if strays:
        raise click.UsageError(_explain(strays[0], words, context), context)

    if target is not None and (not sources or _is_another_source(target, sources[-1])):
        raise click.UsageError("TARGET is missing. Name the store to write last, such as result.zarr.", context)


def quoted(word: str) -> str | None:
    """As much of a word as a message may repeat, or None if it may all be a secret."""
    if _HARMLESS.fullmatch(word):
        return repr(word)
    if named := re.match(r"([a-z_-]{1,24})=[^=]", word):
        return repr(f"{named[1]}=...")
    return None


def _exists(word: str) -> bool:
    return os.path.lexists(os.path.expanduser(word))  # noqa: PTH111 (pathlib raises for a word that is too long)


def _is_assignment(word: str) -> bool:
    """Whether a word is NAME=VALUE, and no path such as snr=5.zarr."""
    found = _ASSIGNMENT.fullmatch(word)
    if found is None or _exists(word.replace(os.sep, "/").partition("/")[0]):
        return False
    name, value = found.groups()
    return bool(_SECRET_NAME.search(name)) or "://" in value or not (_EXTENSION.search(value) or glob.has_magic(value))


def _names_nothing(word: str) -> bool:
    """Whether a word is neither a file nor written like one."""
    return not ("://" in word or glob.has_magic(word) or _EXTENSION.search(word) or _exists(word))


def _is_store(word: str) -> bool:
    return word.rstrip("/\\").lower().endswith(".zarr")


def _after_the_target(words: Sequence[str]) -> list[str]:
    """What follows a word that can only have been meant as TARGET."""
    return [
        word
        for earlier, word in pairwise(words[1:])
        if not _is_store(word) and (_is_store(earlier) or (_names_nothing(earlier) and _names_nothing(word)))
    ]


def _is_another_source(target: str, source: str) -> bool:
    """Whether TARGET is only the last of the files that a shell made of a pattern."""
    extension = _EXTENSION.search(target)
    return extension is not None and source.endswith(extension[0]) and os.path.isfile(target)  # noqa: PTH113


def _place(word: str, words: Sequence[str]) -> int:
    return max(place for place, other in enumerate(words) if other == word)


def _follows_storage_option(word: str, words: Sequence[str]) -> bool:
    flags = [earlier for earlier in words[: _place(word, words)] if earlier.startswith("--")]
    return bool(flags) and flags[-1].partition("=")[0] == "--storage-option"


def _explain(stray: str, words: Sequence[str], context: click.Context) -> str:
    flags = {flag for parameter in context.command.params for flag in parameter.opts}
    after_storage_option = _follows_storage_option(stray, words)
    shown = quoted(stray) if "=" in stray or not after_storage_option else None
    shown = shown or f"number {_place(stray, words) + 1} after '{context.info_name}' (not shown: it may be a secret)"
    flag = "--" + stray.partition("=")[0].replace("_", "-")
    if stray.startswith(_DASHES):
        remedy = "Type its dashes again, as two plain hyphens."
    elif flag in flags:
        remedy = f"Did you mean {flag}?"
    elif after_storage_option or "=" in stray:
        remedy = "Give each storage option its own --storage-option NAME=VALUE, and begin a path like this with ./"
    else:
        remedy = "Remove it, or put quotes around a name that has spaces."
    return f"Unexpected word {shown}, which is neither a source nor the value of an option. {remedy}"
