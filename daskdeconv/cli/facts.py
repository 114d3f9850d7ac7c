"""Descriptions of sources and of results, as lines for people."""

from collections.abc import Mapping
from typing import Any

from daskdeconv.cli.terminal import warn
from daskdeconv.results.wording import brief, counted, describe_settings, status_name
from daskdeconv.settings import Settings

_AXES = {
    "shared": "shared by all spectra",
    "grid": "one grid, with the stripped zeros put back",
    "resampled": "resampled onto a common axis",
    "binned": "binned onto a common axis",
}
_SAID_ELSEWHERE = {
    *("kind", "name", "format", "spectrum_type", "sizes", "pixels", "pixels_measured", "dtype", "bytes"),
    *("mz_range", "mz_step", "mz_axis", "pixel_size_x_um", "pixel_size_y_um", "assumptions", "source_fingerprint"),
}


def source_facts(source: Mapping[str, Any]) -> dict[str, str]:
    measured = source["pixels_measured"]
    steps = dict.fromkeys(map(brief, source["mz_step"]))
    facts = {
        "format": f"{source['format']}, {source['spectrum_type']} spectra",
        "size": f"{_sizes(source)} ({_bytes(source['bytes'])} as {source['dtype']})",
        "pixels": f"{source['pixels']:,}" + ("" if measured is None else f", of which {measured:,} measured"),
        "m/z": _mz_range(source) + (f", in steps of {' to '.join(steps)}" if steps else ""),
        "axis": _AXES.get(source["mz_axis"], source["mz_axis"]),
    }
    if sizes := [f"{source[name]:g}" for name in ("pixel_size_x_um", "pixel_size_y_um") if source.get(name)]:
        facts["pixel size"] = f"{' x '.join(sizes)} µm"
    others = {name.replace("_", " "): str(value) for name, value in source.items() if name not in _SAID_ELSEWHERE}
    return facts | {name: f"{value:.200}" for name, value in others.items() if name not in facts}


def result_facts(result: Mapping[str, Any]) -> dict[str, str]:
    facts = {"size": _sizes(result)}
    if result["mz_range"]:
        facts["m/z"] = _mz_range(result)
    if "status" in result:
        counts = {status_name(name): count for name, count in result["status"].items()}
        facts["pixels"] = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count or name == "solved")
    if "settings" in result:
        facts |= setting_facts(Settings(**result["settings"]))
    if "tolerance" in result:
        ppm = dict.fromkeys(brief(1e6 * tolerance / max(mz, 1), 2) for mz, tolerance in result["tolerance"])
        facts["peaks"] = f"centroids as given, not deconvolved; one ion's lie within {' to '.join(ppm)} ppm"
    if "ions" in result["groups"]:
        facts["ion images"] = "in the group ions"
    if "compounds" in result["groups"]:
        facts["compounds"] = "in the group compounds"
    return facts


def study_facts(study: Mapping[str, Any]) -> dict[str, str]:
    facts = {
        "format": f"study of daskdeconv {study['daskdeconv_version']}",
        "state": "complete" if study["complete"] else "unfinished. Run the same command again to resume.",
    }
    facts |= {kind: f"{study[kind]:,}" for kind in ("features", "compounds") if study[kind] is not None}
    return facts | {"sections": _as_table([_section_cells(section) for section in study["sections"]])}


def _section_cells(section: Mapping[str, Any]) -> list[tuple[str, str]]:
    result = section["result"]
    offset = section["offset_ppm"]
    state = "not started" if result is None else "complete" if result["complete"] else "unfinished"
    return [
        ("section", section["section"]),
        *((title, "" if cell is None else str(cell)) for title, cell in section["columns"].items()),
        ("pixels", f"{result['status']['solved']:,}" if result and "status" in result else ""),
        ("m/z", _mz_range(result) if result and result["mz_range"] else ""),
        ("offset", "" if offset is None else f"{offset:+z.1f} ppm"),
        ("regions", "yes" if section["has_regions"] else ""),
        ("state", "" if state == "complete" else state),
    ]


def _as_table(rows: list[list[tuple[str, str]]]) -> str:
    """Rows of titled cells. A column that is empty is left out."""
    columns = [[cells[0][0], *(cell for _, cell in cells)] for cells in zip(*rows, strict=True)]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns if any(column[1:])]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def setting_facts(settings: Settings) -> dict[str, str]:
    """The threshold, and whatever was estimated or differs from its default."""
    usual = describe_settings(Settings()) | {"snr": ""}
    return {name: value for name, value in describe_settings(settings).items() if value != usual.get(name)}


def store_state(store: Mapping[str, Any]) -> str:
    if store["complete"]:
        return "complete"
    return (
        f"unfinished: {store['pixels_pending']:,} of {counted(store['pixels'], 'pixel')} are pending, in "
        f"{store['blocks_pending']:,} of {counted(store['blocks'], 'block')}. Run the same command again to resume."
    )


def warn_of_failed_pixels(counts: Mapping[str, int]) -> None:
    if invalid := counts.get("invalid"):
        warn(f"{counted(invalid, 'pixel')} had infinite or too many missing values. The variable status marks them.")
    if stuck := counts.get("not_converged"):
        warn(f"The fit of {counted(stuck, 'pixel')} did not converge. The report shows the worst fits.")


def _sizes(description: Mapping[str, Any]) -> str:
    return ", ".join(f"{dim}: {size:,}" for dim, size in description["sizes"].items())


def _mz_range(description: Mapping[str, Any]) -> str:
    return "{:.7g} to {:.7g}".format(*description["mz_range"])


def _bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{brief(count)} {unit}"
        count /= 1000
    return f"{brief(count)} TB"
