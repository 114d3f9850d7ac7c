"""`Settings` as flags, and back. A new field of `Settings` becomes a flag with no change here."""

import re
from contextlib import suppress
from itertools import starmap
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from daskdeconv.cli.flags import flag, section
from daskdeconv.cli.terminal import warn
from daskdeconv.errors import InputError
from daskdeconv.settings import Settings, Shape, with_changes

_FORMS = {
    "fwhm": "W|W,W|MZ:W,MZ:W,...",
    "shape": "NAME|NAME=VALUE,...|FILE",
    "order": "1|2",
    "boundary": "free|pinned|VALUE,VALUE",
}


def _describe_flag(name: str, field: FieldInfo) -> tuple[str, dict[str, Any]]:
    if field.annotation in (bool, bool | None):
        default = {True: " On by default.", False: " Off by default.", None: ""}[field.default]
        return f"{flag(name)}/{flag(f'no_{name}')}", {"default": None, "help": f"{field.description}{default}"}
    default = f" The default is {field.default:g}." if isinstance(field.default, int | float) else ""
    return flag(name), {"metavar": _FORMS.get(name, "NUMBER"), "help": f"{field.description}{default}"}


# A flag that is not given arrives as None.
setting_flags = section("The fit", dict(starmap(_describe_flag, Settings.model_fields.items())))


def take_settings(options: dict[str, Any], storage_options: dict[str, Any] | None) -> dict[str, Any]:
    """Remove the setting flags from a command's options, and return the values of those that were given, checked."""
    texts = {name: text for name in Settings.model_fields if (text := options.pop(name)) is not None}
    given: dict[str, Any] = {
        name: _read_shape(text, storage_options) if name == "shape" else _read_value(text)
        for name, text in texts.items()
    }
    Settings(**given)
    return given


def _read_value(text: str | bool) -> Any:
    """Numbers, joined by commas into lists and by colons into pairs. Other text is left for `Settings` to judge."""
    if isinstance(text, bool):
        return text
    with suppress(ValueError):
        items = [tuple(map(_number, item.split(":"))) if ":" in item else _number(item) for item in text.split(",")]
        return tuple(items) if "," in text or ":" in text else items[0]
    return text


def _number(text: str) -> float:
    try:
        return int(text)
    except ValueError:
        return float(text)


def _read_shape(text: str, storage_options: dict[str, Any] | None) -> Shape | str:
    """A name or parameters if the text is that, and otherwise a file if it looks like one."""
    try:
        with_changes(None, shape=text)
    except InputError:
        if re.search(r"[/\\]|\.[A-Za-z]+$", text) or Path(text).is_file():
            return _read_profile(text, storage_options)
        raise
    return text


def _read_profile(file: str, storage_options: dict[str, Any] | None) -> Shape:
    from daskdeconv.io.formats.text.reader import read_columns

    try:
        offsets, heights, notes = read_columns(file, storage_options=storage_options)
        shape = Shape(profile=tuple(sorted(zip(offsets.tolist(), heights.tolist(), strict=True))))
    except InputError as error:
        raise InputError(f"--shape needs a file of two columns, the offset and then the height. {error}") from error
    for note in notes:
        warn(note)
    return shape


def as_flags(settings: Settings, *, profile_file: str | None = None) -> list[str]:
    """The flags that give exactly these settings. A sampled shape can only be named by its file."""
    # The default boundary depends on the order.
    defaults = dict(Settings()) | {"boundary": Settings(order=settings.order).boundary}
    words = []
    for name, value in settings:
        if value == defaults[name]:
            continue
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        elif isinstance(value, Shape):
            words += [flag(name), profile_file if value.profile and profile_file else _shape_text(value)]
        else:
            words += [flag(name), _value_text(value)]
    return words


def _shape_text(shape: Shape) -> str:
    changed = shape.model_dump(exclude_defaults=True)
    if shape.profile is not None or changed in ({}, {"lorentzian": 1}):
        return str(shape)
    return ",".join(f"{name}={_value_text(value)}" for name, value in changed.items())


def _value_text(value: Any, separators: str = ",:") -> str:
    if isinstance(value, tuple):
        return separators[0].join(_value_text(item, separators[1:]) for item in value)
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
