"""Whether a store was begun from the same source, with the same recipe."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.record import COMPLETE, FORMAT_VERSION, Record, root_attributes
from daskdeconv.version import __version__

AFRESH = "Choose another target, or start afresh with --overwrite (overwrite=True)."
_MOST_NAMED = 5
_SOURCE_CHANGES = {
    "sizes": "its sizes were {old} and are now {new}",
    "coordinates": "its m/z axis or other coordinates differ",
    "fingerprint": "its content differs",
    "expression": "it holds other values, or is computed or chunked in another way",
}


def through_json(value: Any) -> Any:
    """`value` as it will be read back from a store."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist()))


def digest(*arrays: np.ndarray) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(repr(array.tolist()).encode() if array.dtype.kind in "OUT" else array.tobytes())
    return hashed.hexdigest()[:32]


def identify(cube: xr.DataArray, *, from_file: bool) -> dict[str, Any]:
    """What can be told of a chunked cube without reading it."""
    # Arithmetic keeps a cube's attributes, so a fingerprint speaks only for a file's own cube.
    fingerprint = cube.attrs.get("source_fingerprint") if from_file else None
    return {
        "sizes": ", ".join(f"{dim}: {size}" for dim, size in cube.sizes.items()),
        "coordinates": digest(*(cube[dim].values for dim in cube.dims)),
        "fingerprint": fingerprint,
        "expression": None if from_file else cube.data.name,
    }


def _label(item: Any, index: int) -> str:
    name = item.get("step", item.get("name")) if isinstance(item, dict) else None
    return name if isinstance(name, str) else str(index + 1)


def _shown(value: Any) -> str:
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = [_label(item, index) for index, item in enumerate(value)]
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else f"{text[:77]}..."


def differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    """A phrase for each place where two JSON values differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from differences(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    elif _are_same_steps(old, new):
        for index, (before, now) in enumerate(zip(old, new, strict=True)):
            yield from differences(before, now, f"{path}.{_label(now, index)}".lstrip("."))
    elif old != new and json.dumps(old) != json.dumps(new):  # NaN is unequal to itself
        yield f"{path or 'the recipe'} was {_shown(old)} and is now {_shown(new)}"


def _are_same_steps(old: Any, new: Any) -> bool:
    if not all(isinstance(items, list) and all(isinstance(item, dict) for item in items) for items in (old, new)):
        return False
    return [_label(item, at) for at, item in enumerate(old)] == [_label(item, at) for at, item in enumerate(new)]


def is_ours(record: Record) -> bool:
    """Only the version that began a store can add to it."""
    return record.version == __version__ and record.format_version == FORMAT_VERSION


def check_resumable(objects: Objects, found: Record, request: Record, first_recipe: list[Any]) -> None:
    """Refuse a store that was begun with another first stage or source, or that this version cannot finish."""
    target = objects.location
    if is_ours(found):
        _check_recipe(target, found.stages[0].recipe, first_recipe)
    elif len(found.recipe) < len(request.recipe):
        raise InputError(f"{target} is from daskdeconv {found.version}, so {__version__} cannot add to it. {AFRESH}")
    else:
        _check_recipe(target, found.recipe, request.recipe)
    _check_omitted(target, found.omitted, request.omitted)
    _check_identity(target, found.source, request.source)
    with target.reading():
        is_finished = is_ours(found) or root_attributes(objects).get(COMPLETE, found.has_all_blocks)
    if not is_finished:
        raise InputError(
            f"{target} was begun by daskdeconv {found.version}, and this is {__version__}. "
            f"Finish it with that version. {AFRESH}"
        )


def _check_recipe(target: Location, old: Any, new: Any) -> None:
    if found := list(differences(old, new)):
        more = f"; and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
        named = "; ".join(found[:_MOST_NAMED]) + more
        raise InputError(f"{target} was written with other settings: {named}. {AFRESH}")


def _changed(target: Location, how: str) -> InputError:
    return InputError(f"{target} was written from another source, or the source has changed: {how}. {AFRESH}")


def _check_identity(target: Location, old: dict[str, Any], new: dict[str, Any]) -> None:
    for respect, change in _SOURCE_CHANGES.items():
        if old[respect] != new[respect]:
            raise _changed(target, change.format(old=old[respect], new=new[respect]))


def check_sample(target: Location, old: list[str | None], new: list[str | None]) -> None:
    if any(before and now and before != now for before, now in zip(old, new, strict=False)):
        raise _changed(target, "its intensities differ")


def _check_omitted(target: Location, old: list[str], new: list[str]) -> None:
    if changed := sorted({*old} ^ {*new}):
        was, now = ("without", "with") if changed[0] in old else ("with", "without")
        raise InputError(f"{target} was written {was} the {changed[0]}, and this run is {now} it. {AFRESH}")
