"""Printing. Names in files are users' text, so nothing is read as markup or passed on as a terminal's control code."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterable, Mapping
from urllib.parse import unquote

import click

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PASSWORD_IN_URL = re.compile(r"://[^/:@]*:([^/]*)@")


def say(text: str = "", *, err: bool = False) -> None:
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    plain = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    click.echo(plain.encode(encoding, "backslashreplace").decode(encoding), err=err)


def warn(text: str) -> None:
    say(f"Warning: {text}", err=True)


def without_secrets(text: str, context: click.Context) -> str:
    from daskdeconv.io.fs.locations import redact

    words = context.meta.get("words", ())
    passwords = [unquote(password) for word in words for password in _PASSWORD_IN_URL.findall(word)]
    return redact(text, {**context.meta.get("storage_options", {}), "passwords": passwords})


def say_facts(facts: Mapping[str, object]) -> None:
    """Names and values, in two columns."""
    width = max(map(len, facts), default=0) + 2
    for name, value in facts.items():
        say(f"  {name:{width}}" + str(value).replace("\n", "\n" + " " * (width + 2)))


def command_line(words: Iterable[str]) -> str:
    """A command of this program, as it was started, quoted so that it can be pasted."""
    context = click.get_current_context()
    program = context.parent.command_path if context.parent else "daskdeconv"
    return f"{program} {subprocess.list2cmdline(words) if os.name == 'nt' else shlex.join(words)}"
