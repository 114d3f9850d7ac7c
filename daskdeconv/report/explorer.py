"""The part of a page that shows any ion, which is the same for a result and for a study."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.io.sheets.targets import Target
from daskdeconv.report.fits import COLOURS
from daskdeconv.report.ions import IonList
from daskdeconv.report.packing import pack_ions, packed_array, size_of
from daskdeconv.report.plots import IMAGE_COLOURS
from daskdeconv.results.targets import NOT_FOUND, match, warn_of_doubts
from daskdeconv.results.wording import brief, counted

_PAGE_BYTES = 30_000_000
_TEXT_BYTES = 400_000  # set aside for the scripts and the tables
_STRONGEST = 12


def matched(images: Sequence[xr.DataArray], targets: Sequence[Target], ppm: float | None) -> pd.DataFrame:
    matches = match(images, targets, ppm)
    warn_of_doubts(matches)
    return matches


def describe_explorer(
    ions: Mapping[str, IonList],
    fwhm_at: Callable[[np.ndarray], np.ndarray],
    matches: pd.DataFrame | None,
    tic: np.ndarray | None,
    content: dict[str, Any],
    other_bytes: int,
) -> dict[str, Any]:
    """What the template needs. The images get the room that `content`, for the scripts, and the other parts leave."""
    targets = [] if matches is None else [_describe_target(row) for row in matches.itertuples()]
    content = content | {
        "colours": COLOURS,
        "order": list(COLOURS),
        "ramp": IMAGE_COLOURS(np.arange(IMAGE_COLOURS.N), bytes=True)[:, :3].tolist(),
        "targets": targets,
        "tic": packed_array(tic, "<f4") if tic is not None and (tic > 0).any() else None,
    }
    room = _PAGE_BYTES - _TEXT_BYTES - other_bytes - size_of([content, targets, targets])
    lists = {kind: packed for kind, packed in pack_ions(ions, fwhm_at, room).items() if packed["ions"]}
    first_list = next(iter(lists), None)
    return {
        "content": content | {"lists": lists, "first_list": first_list},
        "first_list": first_list,
        "lists": {kind: _describe_list(kind, packed) for kind, packed in lists.items()},
        "strongest": _strongest(lists[first_list]["ions"], content["decimals"]) if first_list else [],
        "targets": targets,
        "patterns": _patterns(ions["compound"]) if "compound" in ions else "",
        "ions_are_cropped": any(each.is_cropped for each in ions.values()),
    }


def _describe_target(row: Any) -> dict[str, Any]:
    is_found = row.feature != NOT_FOUND
    found = [f"{row.mz:.4f}", f"{row.error_ppm:+z.1f}"] if is_found else ["", ""]
    return {"name": row.title, "is_found": is_found, "note": row.note, "numbers": [f"{row.target_mz:.4f}", *found]}


def _describe_list(kind: str, packed: Mapping[str, Any]) -> dict[str, str]:
    left_out = len(packed["left_out"])
    return {"title": counted(len(packed["ions"]), kind), "left_out": counted(left_out, kind) if left_out else ""}


def _patterns(compounds: IonList) -> str:
    count = 0 if compounds.charge is None else np.count_nonzero(compounds.charge)
    others = " The others are single features." if count < len(compounds.mz) else ""
    verb = "has" if count == 1 else "have"
    return f"{count:,} of {counted(len(compounds.mz), 'compound')} {verb} an isotope pattern.{others}"


def _strongest(ions: list[dict[str, Any]], decimals: int) -> list[dict[str, Any]]:
    """The first ions of a list, in rising order of m/z."""
    ranked = sorted(enumerate(ions[:_STRONGEST]), key=lambda pair: pair[1]["mz"])
    return [
        {"rank": rank, "label": ion.get("name") or f"m/z {ion['mz']:.{decimals}f}", "top": brief(ion["top"])}
        for rank, ion in ranked
    ]
