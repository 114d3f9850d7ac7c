"""Finding named ions among the features."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.compounds import settings_in
from daskdeconv.cube.ions import FEATURE
from daskdeconv.errors import InputError
from daskdeconv.io.sheets.targets import Target, Targets, read_targets
from daskdeconv.model.centroids.ions import NEAR
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.results.studies import AnyResult, check_same_features, gather_study
from daskdeconv.results.wording import brief, some

NOT_FOUND = -1
_LEAST_PPM = 5  # however sharp its peaks, an instrument's calibration may be this far off
_FAR = 50  # tolerances, beyond which no error of calibration could explain a miss
_SIGNS = {"positive": 1, "negative": -1}
_NAMED_IN_A_WARNING = 20


def match_targets(images: AnyResult, targets: Targets, *, ppm: float | None = None) -> pd.DataFrame:
    """Find the nearest feature to each of a list of named ions. Neither the source nor any pixel is read.

    Parameters
    ----------
    images
        What `ion_images` or `deisotope` returns, or a result or a study that has ion images.
    targets
        A CSV file or a DataFrame with ``name``, and in each row either ``mz`` or ``formula`` and ``adduct``. Adducts
        are such as ``[M+H]+``, ``M-H``, ``[2M+Na]+``, ``[M+2H]2+`` and ``[M+H-H2O]+``.
    ppm
        How far a feature may lie from its target. By default half a peak's width and at least 5 ppm, or for
        centroids the feature's own tolerance and at least 10 ppm.

    Returns
    -------
    pandas.DataFrame
        A row for each target, in order: ``name``, ``target_mz``, and the feature's ``mz`` and ``error_ppm``, or NaN.
        ``note`` says why a target was not found, or which others have the same feature.

    Examples
    --------
    >>> images = xr.DataArray([[10.0, 0.5]], {"mz": ("feature", [303.2333, 885.5490])}, ("x", "feature"))
    >>> lipids = {"name": ["PI 38:4", "FA 22:6"], "formula": ["C47H83O13P", "C22H32O2"], "adduct": "[M-H]-"}
    >>> match_targets(images, pd.DataFrame(lipids), ppm=3).round(3).drop(columns="note")
          name  target_mz       mz  error_ppm
    0  PI 38:4    885.550  885.549     -0.964
    1  FA 22:6    327.233      NaN        NaN
    """
    listed = read_targets(targets)
    sections = gather_study(images, None).sections
    of_sections = [section.open().images() for section in sections]
    check_same_features(of_sections, sections)
    return match(of_sections, listed, ppm).drop(columns=["feature", "title"])


def listed_targets(
    targets: Targets | None, ppm: float | None, storage_options: Mapping[str, Any] | None
) -> list[Target] | None:
    if targets is None and ppm is not None:
        raise InputError("ppm is how far a feature may lie from a target. Give --targets too, or leave it out.")
    return None if targets is None else read_targets(targets, storage_options)


def match(images: Sequence[xr.DataArray], targets: Sequence[Target], ppm: float | None) -> pd.DataFrame:
    """As `match_targets`, for sections with the same features. It adds the ``feature`` and a unique ``title``."""
    if ppm is not None and (isinstance(ppm, bool) or not isinstance(ppm, Real) or not 0 < ppm < np.inf):
        raise InputError(f"ppm cannot be {ppm!r:.40}. Give a number above 0, such as 5.")
    wanted = np.array([target.mz for target in targets])
    reach = np.max([usual_ppm(each, wanted) for each in images], axis=0) if ppm is None else np.full(len(wanted), ppm)
    features = _Features(images[0])
    feature, note = zip(*map(features.find, targets, reach), strict=True)
    table = pd.DataFrame({"name": [target.name for target in targets], "target_mz": wanted})
    table["mz"] = np.append(features.mz, np.nan)[list(feature)]
    table["error_ppm"] = (table["mz"] / wanted - 1) * 1e6
    table = table.assign(note=note, feature=feature, title=_titles(targets))
    for _, rivals in table[table["feature"] != NOT_FOUND].groupby("feature")["title"]:
        for row in rivals.index if len(rivals) > 1 else ():
            table.loc[row, "note"] = f"same feature as {_some(rivals.drop(row).tolist())}"
    return table


def found_targets(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `match` that have a feature, of which there must be some."""
    found = table[table["feature"] != NOT_FOUND]
    if not len(found):
        title, note = table.iloc[0][["title", "note"]]
        raise InputError(f"No target has a feature. {title} is {note}. Check the list, or raise --ppm.")
    warn_of_doubts(table)
    return found


def warn_of_doubts(table: pd.DataFrame) -> None:
    """Name the targets of `match` that have no feature, and those that share one."""
    titles = table.groupby("feature")["title"].agg(list)
    if missing := titles.get(NOT_FOUND):
        warnings.warn(f"Not found, {len(missing):,} of {len(table):,} targets: {_some(missing)}.", stacklevel=6)
    if shared := [" and ".join(each) for each in titles.drop(NOT_FOUND, errors="ignore") if len(each) > 1]:
        warnings.warn(f"These targets match the same feature, and have the same values: {_some(shared)}.", stacklevel=6)


class _Features:
    def __init__(self, images: xr.DataArray) -> None:
        self.mz = images["mz"].values.astype(float)
        self.charge = images["charge"].values if "charge" in images.coords else np.zeros(len(self.mz))
        self.polarity = str(images.attrs.get("polarity"))

    def find(self, target: Target, ppm: float) -> tuple[int, str]:
        """The target's feature, or else why it has none. A charge of 0 is unknown, and suits any other."""
        if target.charge * _SIGNS.get(self.polarity, 0) < 0:
            return NOT_FOUND, f"not found: the spectra are {self.polarity}, and its adduct is not"
        [candidates] = np.nonzero((self.charge * target.charge == 0) | (self.charge == abs(target.charge)))
        if not len(candidates):
            return NOT_FOUND, "not found"
        errors = (self.mz[candidates] / target.mz - 1) * 1e6
        best = np.abs(errors).argmin()
        if abs(errors[best]) <= ppm:
            return int(candidates[best]), ""
        nearest = f"the nearest is m/z {self.mz[candidates[best]]:.4f}"
        if abs(errors[best]) > _FAR * ppm:
            return NOT_FOUND, f"not found: {nearest}"
        return NOT_FOUND, f"not found within {brief(ppm)} ppm: {nearest}, at {errors[best]:+,.1f} ppm"


def usual_ppm(images: xr.DataArray, mz: np.ndarray) -> np.ndarray:
    """Half a peak's width. Centroids have the tolerance within which `IonImages` takes a listed m/z."""
    settings = settings_in(images.attrs)
    if settings is not None and settings.fwhm is not None:
        reach = fwhm_at(settings, mz) / 2
    elif "tolerance" in images.coords:
        reach = np.maximum(_of_features_near(images["tolerance"], mz), NEAR * mz)
    elif "tolerance" in images.attrs:
        reach = np.maximum(np.interp(mz, *np.transpose(images.attrs["tolerance"])), NEAR * mz)
    elif "fwhm" in images.coords:
        reach = _of_features_near(images["fwhm"], mz) / 2
    else:
        reach = np.zeros(len(mz))
    return np.maximum(reach / mz * 1e6, _LEAST_PPM)


def _of_features_near(coordinate: xr.DataArray, mz: np.ndarray) -> np.ndarray:
    known = coordinate.dropna(FEATURE).sortby("mz")
    return np.interp(mz, known["mz"], known) if known.size else np.zeros(len(mz))


def _titles(targets: Sequence[Target]) -> pd.Series:
    """The names. One that is repeated gets its adduct, then its m/z, and at last its place in the list."""
    titles = pd.Series([target.name for target in targets], dtype=object)
    adducts = [f" {target.adduct}".rstrip() for target in targets]
    positions = [f" {target.mz:.4f}" for target in targets]
    places = [f" #{number}" for number in range(1, len(targets) + 1)]
    for endings in (adducts, positions, places):
        titles = titles.mask(titles.duplicated(keep=False), titles + endings)
    return titles


def _some(names: Sequence[str]) -> str:
    return some(names, _NAMED_IN_A_WARNING, "; ")  # names of compounds hold commas
