"""The steps that end a pipeline, since what they make is no longer a spectrum."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Never, Unpack

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.compounds import (
    HIGHEST_CHARGE,
    amounts_map,
    check_options,
    learn_envelopes,
    sample_heights,
    settings_in,
)
from daskdeconv.cube.deconvolution import deconvolution_map
from daskdeconv.cube.ions import FEATURE, HEIGHT, checked_positions, find_features, heights_map, survey_rows
from daskdeconv.cube.mapping import PixelMap
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.model.compounds.envelopes import Envelope
from daskdeconv.model.ions.features import choose_features
from daskdeconv.model.ions.survey import Survey
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.pipeline.step import Chain, Learned, Step, StepInput
from daskdeconv.settings import Settings, with_changes


class Fitting(Step):
    settings: Settings

    def __init__(self, settings: Settings | None, options: Mapping[str, Any], **own: Any) -> None:
        super().__init__(settings=with_changes(settings, **options), **own)

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        settings = options.pop("settings")
        if (shape := self.settings.shape) is not None:
            settings["shape"] = shape.model_dump(mode="json", exclude_defaults=True) or "gaussian"
        return options | settings


@takes_settings
class Deconvolve(Fitting):
    """Fit peaks and baseline jointly, as `daskdeconv.deconvolve` does, and with the same settings.

    Parameters
    ----------
    settings
        What is already known. The keywords below take precedence, and the rest is estimated.
    cubes
        Whether to keep the variables along m/z, beside the table of peaks.
    **options

    Examples
    --------
    >>> Deconvolve(snr=6).settings.snr
    6.0
    """

    _keyword = "deconvolve"
    cubes: bool = Field(default=True, description="Whether to keep the variables along m/z: true or false.")

    def __init__(
        self, *, settings: Settings | None = None, cubes: bool = True, **options: Unpack[SettingsKeywords]
    ) -> None:
        super().__init__(settings, options, cubes=cubes)

    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in super()._options().items() if name != "cubes" or not self.cubes}

    def _learn(self, spectra: StepInput) -> Learned:
        return {"settings": spectra.estimate(self.settings).model_dump(mode="json")}

    def _fit(self, mz: np.ndarray, learned: Learned) -> PixelMap:
        return deconvolution_map(mz, Settings(**learned["settings"]), cubes=self.cubes)


@takes_settings
class IonImages(Fitting):
    """Fit the heights of one list of features in every pixel, as `daskdeconv.ion_images` does.

    After `Deconvolve` it fits the same spectra with the same settings, and takes only `mz`.

    Parameters
    ----------
    mz
        The m/z of the features. By default they are found, by reading the whole source.
    settings
        What is already known. The keywords below take precedence, and the rest is estimated.
    **options

    Examples
    --------
    >>> IonImages(mz=[885.549, 886.553])
    IonImages(mz=[885.549, 886.553])
    """

    _keyword = "ion_images"
    mz: tuple[float, ...] | None = Field(default=None, min_length=1, description="A list of the m/z of the features.")

    def __init__(
        self, mz: ArrayLike | None = None, *, settings: Settings | None = None, **options: Unpack[SettingsKeywords]
    ) -> None:
        super().__init__(settings, options, mz=mz)

    @property
    def _has_settings(self) -> bool:
        return self.settings.model_dump() != Settings().model_dump()

    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in super()._options().items() if self._has_settings or name == "mz"}

    def _learn(self, spectra: StepInput) -> Learned:
        given = None if self.mz is None else checked_positions(self.mz, spectra.mz)
        settings = spectra.fit_settings or spectra.estimate(self.settings)
        features = _find_features(spectra, settings) if given is None else given
        return {"settings": settings.model_dump(mode="json"), "mz": features.tolist()}

    def _fit(self, mz: np.ndarray, learned: Learned) -> PixelMap:
        return heights_map(mz, Settings(**learned["settings"]), np.array(learned["mz"], float))


class Deisotope(Step):
    """Turn the ion images into one image for each compound, as `daskdeconv.deisotope` does. It follows `IonImages`.

    Parameters
    ----------
    kind
        ``"peptide"``, ``"lipid"``, ``"glycan"``, or the formula of a repeating unit, such as ``"C2H4O"``.
    max_charge
        The highest charge to try.

    Examples
    --------
    >>> from daskdeconv import Pipeline
    >>> Pipeline(IonImages(), Deisotope("lipid"))
    Pipeline(IonImages(), Deisotope(kind='lipid', max_charge=1))
    """

    _keyword = "deisotope"
    kind: str = Field(description="peptide, lipid, glycan, or the formula of a repeating unit, such as C2H4O.")
    max_charge: int = Field(default=1, description=f"The highest charge to try, from 1 to {HIGHEST_CHARGE}.")

    def __init__(self, kind: str | None = None, *, max_charge: int = 1, **unknown: Never) -> None:
        super().__init__(**({} if kind is None else {"kind": kind}), max_charge=max_charge, **unknown)
        check_options(self.kind, self.max_charge)

    def _learn(self, spectra: StepInput) -> Learned:
        assert spectra.heights is not None  # a pipeline has checked that IonImages comes before
        mz = np.asarray(spectra.heights.axes[FEATURE])
        if not len(mz):
            return {"features": 0, "compounds": []}
        to_heights = partial(_heights_of, spectra.chain, spectra.heights)
        takes_points = spectra.chain.takes_points and spectra.heights.takes_points
        sample = sample_heights(checked_cube(spectra.source), to_heights, takes_points=takes_points)
        envelopes = learn_envelopes(sample, mz, settings_in(spectra.heights.attrs), self.kind, self.max_charge)
        compounds = [[float(each.mz), each.charge, each.features.tolist(), each.shares.tolist()] for each in envelopes]
        return {"features": len(mz), "compounds": compounds}

    def _fit(self, mz: np.ndarray, learned: Learned) -> PixelMap:
        envelopes = [
            Envelope(monoisotopic, charge, np.array(features), np.array(shares))
            for monoisotopic, charge, features, shares in learned["compounds"]
        ]
        return amounts_map(envelopes, learned["features"], self.kind)


def _find_features(spectra: StepInput, settings: Settings) -> np.ndarray:
    if spectra.survey is not None:
        return choose_features(spectra.survey, spectra.mz, settings)
    spectra.note("Finding the features. This reads the whole source once.")
    if not settings.zero_baseline:
        return find_features(spectra.cube(), settings)
    totals = spectra.sum_over_points(partial(survey_rows, spectra.mz, settings))
    return choose_features(Survey.of_row(totals), spectra.mz, settings)


def _heights_of(chain: Chain, heights: PixelMap, spectra: Rows) -> np.ndarray:
    return heights.function(chain.unless_empty(spectra))[HEIGHT]
