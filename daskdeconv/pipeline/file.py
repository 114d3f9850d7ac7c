"""Pipelines as TOML, format 1. Reading a file runs none of its content."""

import re
import tomllib
from collections.abc import Iterable
from itertools import islice
from typing import Any

import tomli_w

from daskdeconv.errors import InputError, suggest
from daskdeconv.pipeline.aligning import Align
from daskdeconv.pipeline.axis_steps import Crop, Resample
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, Fitting, IonImages
from daskdeconv.pipeline.intensity_steps import Apply, Normalize, Smooth, Transform
from daskdeconv.pipeline.masking import Mask
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Settings

FORMAT_VERSION = 1
_KINDS: tuple[type[Step], ...] = (
    Crop,
    Mask,
    Resample,
    Smooth,
    Transform,
    Normalize,
    Align,
    Deconvolve,
    IonImages,
    Deisotope,
)
_STEPS = {kind._keyword: kind for kind in _KINDS}
_LAYOUT = f'Begin with version = {FORMAT_VERSION}, then give each step as [[steps]] and a line such as step = "crop".'

# tomllib's memory grows with the square of a key's parts, and by a kilobyte with each table.
_MOST_KEY_PARTS = 8
_MOST_KEYS = 10_000
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|#[^\n]*+'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MOST_KEY_PARTS}}}")
_KEY = re.compile(r"[={]|\n[ \t]*+\[[\[\w. \t-]++\]\]?+(?![ \t]*+,)")

_MISTAKES = {
    "[\u2018-\u201f\u00ab\u00bb]": "Use straight quotes around text.",
    "[\u2010-\u2015\u2212]": "Use a plain - as the minus sign.",
    "[\u00a0\u2000-\u200b\u202f]": "Type the spaces of that line again, since one is not a plain space.",
    r'^[^"]*"[^"]*$': "Close the quotes.",
    r"=\s*(True|False|TRUE|FALSE)$": "Write true and false in lower case.",
    r"=\s*(None|null|NULL|NA)?$": "Give a value, or leave the line out for the default.",
    r"=\s*-?\d+,\d+$": "Write a number with a decimal point, and a list in square brackets.",
    r"=\s*-?(\.\d+|\d+\.)$": "Write a digit on each side of the decimal point.",
    r"=\s*\(": "Write a list in square brackets.",
    r"=\s*(?!true\b|false\b)[A-Za-z]": "Put quotes around text.",
    r"^\w+\s*(:|\s[^=]*$)": "Write each option as name = value.",
    r"^\[": "Begin each step with [[steps]].",
}


def as_tables(steps: Iterable[Step]) -> list[dict[str, Any]]:
    return [{"step": step._keyword, **step._options()} for step in steps]


def to_toml(steps: Iterable[Step]) -> str:
    tables = (f"\n[[steps]]\n{_entries(table)}" for table in as_tables(steps))
    return f"version = {FORMAT_VERSION}\n{''.join(tables)}"


def provenance(steps: Iterable[Step]) -> dict[str, str]:
    """The attribute of a result that says which steps made it."""
    return {"pipeline": to_toml(steps)} if (steps := list(steps)) else {}


def _entries(table: dict[str, Any]) -> str:
    """The body of a step's table. The library would inline short steps, and so lay out each file differently."""
    return tomli_w.dumps({"steps": table}).removeprefix("[steps]\n")


def from_toml(text: str) -> list[Step]:
    text = re.sub("\r\n?", "\n", text)
    _check_keys(text)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}. {_advice(text, str(error))}") from error
    for key in sorted(document.keys() - {"version", "steps"}):
        raise InputError(f"There is no key {key!r}. {suggest(key, ['version', 'steps'])} {_LAYOUT}")
    if type(version := document.get("version")) is not int:
        raise InputError(f"The version is missing, or not a whole number. {_LAYOUT}")
    if version != FORMAT_VERSION:
        raise InputError(
            f"The file has the version {version!r}, and this daskdeconv knows only {FORMAT_VERSION}. "
            "Correct it, or upgrade daskdeconv."
        )
    tables = document.get("steps")
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"There is no list of steps. {_LAYOUT}")
    return from_tables(tables)


def from_tables(tables: Iterable[dict[str, Any]]) -> list[Step]:
    return [_step(number, dict(table)) for number, table in enumerate(tables, 1)]


def _check_keys(text: str) -> None:
    bare = _TEXT_OR_COMMENT.sub("_", text)
    if _LONG_KEY.search(bare):
        raise InputError(f"A key has more parts than the limit of {_MOST_KEY_PARTS}. {_LAYOUT}")
    if next(islice(_KEY.finditer(bare), _MOST_KEYS, None), None):
        raise InputError(f"There are more keys and tables than the limit of {_MOST_KEYS:,}. {_LAYOUT}")


def _advice(text: str, problem: str) -> str:
    """The remedy for the mistake on the line that the parser names, if it is a common one."""
    if re.search("overwrite|twice", problem):
        return "Give each option once in a step, and begin each step with [[steps]]."
    lines = text.split("\n")
    place = re.search(r"at line (\d+)", problem)
    line = lines[int(place[1]) - 1] if place else lines[-1]
    line = line.partition("#")[0].strip()[:1000]
    for mistake, remedy in _MISTAKES.items():
        if re.search(mistake, line):
            return remedy
    if "Unclosed array" in problem:
        return "Put commas between the items of a list, and close it with ]."
    return "Correct it there."


def _step(number: int, table: dict[str, Any]) -> Step:
    keyword = table.pop("step", None)
    if not isinstance(keyword, str):
        raise InputError(f"Step {number} does not say what it is. {_LAYOUT}")
    if keyword == Apply._keyword:
        raise InputError(f"Step {number} is a function of your own, which a file cannot hold. Build it in Python.")
    if keyword not in _STEPS:
        raise InputError(f"Step {number}: there is no step {keyword!r}. {suggest(keyword, _STEPS)}")
    kind = _STEPS[keyword]
    known = kind.model_fields | (Settings.model_fields if issubclass(kind, Fitting) else {})
    known.pop("settings", None)
    try:
        for name, value in table.items():
            if name not in known:
                raise InputError(f"there is no option {name!r}. {suggest(name, known)}")
            if isinstance(value, bool) and known[name].annotation not in (bool, bool | None):  # it would pass for 1
                raise InputError(f"{name} cannot be {str(value).lower()}. {known[name].description}")
        return kind(**table)
    except InputError as error:
        raise InputError(f"Step {number} ({keyword}): {error}") from error
