"""The steps that end a pipeline, since what they make is no longer a spectrum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from daskdeconv.cube.deconvolution import deconvolution_map
from daskdeconv.cube.ions import checked_positions, find_features, heights_map
from daskdeconv.cube.mapping import PixelMap
from daskdeconv.pipeline.step import Learned, Step, StepInput
from daskdeconv.settings import Settings, with_changes


class Fitting(Step):
    settings: Settings

    def __init__(self, settings: Settings | None, options: dict[str, Any], **own: Any) -> None:
        super().__init__(settings=with_changes(settings, **options), **own)

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        settings = options.pop("settings")
        if (shape := self.settings.shape) is not None:
            settings["shape"] = shape.model_dump(mode="json", exclude_defaults=True) or "gaussian"
        return options | settings


class Deconvolve(Fitting):
    """Fit peaks and baseline jointly, as `daskdeconv.deconvolve` does, and with the same settings."""

    _keyword = "deconvolve"
    cubes: bool = Field(default=True, description="Whether to keep the variables along m/z: true or false.")

    def __init__(self, *, settings: Settings | None = None, cubes: bool = True, **options: Any) -> None:
        super().__init__(settings, options, cubes=cubes)

    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in super()._options().items() if name != "cubes" or not self.cubes}

    def _learn(self, spectra: StepInput) -> Learned:
        return {"settings": spectra.estimate(self.settings).model_dump(mode="json")}

    def _fit(self, mz: np.ndarray, learned: Learned) -> PixelMap:
        return deconvolution_map(mz, Settings(**learned["settings"]), cubes=self.cubes)


class IonImages(Fitting):
    """Fit the heights of one list of features in every pixel, as `daskdeconv.ion_images` does.

    After `Deconvolve` it fits the same spectra with the same settings, and takes only `mz`.
    """

    _keyword = "ion_images"
    mz: tuple[float, ...] | None = Field(default=None, min_length=1, description="A list of the m/z of the features.")

    def __init__(self, mz: ArrayLike | None = None, *, settings: Settings | None = None, **options: Any) -> None:
        super().__init__(settings, options, mz=mz)

    @property
    def _has_settings(self) -> bool:
        return self.settings.model_dump() != Settings().model_dump()

    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in super()._options().items() if self._has_settings or name == "mz"}

    def _learn(self, spectra: StepInput) -> Learned:
        given = None if self.mz is None else checked_positions(self.mz, spectra.mz)
        settings = spectra.fit_settings or spectra.estimate(self.settings)
        if given is None:
            spectra.note("Finding the features. This reads the whole source once.")
        features = find_features(spectra.cube(), settings) if given is None else given
        return {"settings": settings.model_dump(mode="json"), "mz": features.tolist()}

    def _fit(self, mz: np.ndarray, learned: Learned) -> PixelMap:
        return heights_map(mz, Settings(**learned["settings"]), np.array(learned["mz"], float))
