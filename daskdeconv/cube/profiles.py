"""The model of profile spectra: their peaks, and the ion images of a whole cube."""

from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskdeconv.cube.block import Block
from daskdeconv.cube.deconvolution import deconvolution_map
from daskdeconv.cube.ions import FEATURE, HEIGHT, checked_positions, heights_output, images_in, with_group_coords
from daskdeconv.cube.mapping import Learned, PixelMap, map_pixels
from daskdeconv.cube.points import fit_rows
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.cube.reading import add_up
from daskdeconv.cube.stages import Model
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.model.fit.fitting import fit_heights, fit_spectra
from daskdeconv.model.ions.features import choose_features
from daskdeconv.model.ions.survey import Survey, for_survey, survey_of_fits
from daskdeconv.model.result import Fits
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.numerics.sums import Sums, sparse_row
from daskdeconv.settings import Settings, with_changes
from daskdeconv.version import __version__


class Profiles(Model):
    def learn(self, settings: Settings) -> Learned:
        return {"settings": self.spectra.estimate(settings).model_dump(mode="json")}

    def learn_survey(self, learned: Learned) -> Learned:
        return {"survey": {}}

    def peaks_map(self, learned: Learned, *, cubes: bool) -> PixelMap:
        settings = Settings(**learned["settings"])
        survey = partial(_survey, self.spectra.mz, settings) if "survey" in learned else None
        return deconvolution_map(self.spectra.mz, settings, cubes=cubes, survey=survey)

    def find_ions(self, learned: Learned, sums: Sums, *, follow_drift: bool) -> Learned:
        settings = Settings(**learned["settings"])
        totals = Survey.of_row(sums["survey"].toarray()[0])
        features = choose_features(totals, self.spectra.mz, settings)
        heights = np.interp(features, self.spectra.mz, (totals.intensity - totals.baseline) / totals.pixels)
        return {"mz": features, "fwhm": fwhm_at(settings, features), "height": heights}

    def ions_map(self, learned: Learned, ions: Learned, listed: np.ndarray | None, *, follow_drift: bool) -> PixelMap:
        settings = Settings(**learned["settings"])
        features = ions["mz"] if listed is None else checked_positions(listed, self.spectra.mz)
        attrs = {"daskdeconv_version": __version__, "settings": settings.model_dump_json()}
        # The variable has the settings too, so that `deisotope` knows the widths when it is given nothing else.
        outputs = {HEIGHT: heights_output(features, settings=attrs["settings"])}
        function = partial(_heights, self.spectra.mz, settings, features)
        return PixelMap(function, outputs, {FEATURE: features}, attrs, takes_points=bool(settings.zero_baseline))


def _survey(mz: np.ndarray, settings: Settings, spectra: Rows, fits: Fits) -> Sums:
    if settings != for_survey(settings):
        fits = fit_spectra(spectra, mz, for_survey(settings))
    return {"survey": sparse_row(survey_of_fits(spectra, fits, mz, settings).as_row())}


def _heights(mz: np.ndarray, settings: Settings, features: np.ndarray, block: Block) -> Any:
    if not len(features):
        return {HEIGHT: np.empty((len(block.spectra), 0), np.float32)}
    return fit_rows(lambda spectra: {HEIGHT: fit_heights(spectra, mz, settings, features)}, block.spectra)


@takes_settings
def ion_images(
    cube: xr.DataArray,
    *,
    mz: ArrayLike | None = None,
    settings: Settings | None = None,
    **options: Unpack[SettingsKeywords],
) -> xr.DataArray:
    """Fit the heights of one list of features in every pixel, jointly with the baseline.

    No threshold applies to a pixel, so an image has no holes where its ion is faint.

    Parameters
    ----------
    cube
        Spectra along the dimension ``mz``, in any dimension order and chunking.
    mz
        The m/z of the features. By default they are found at once, by reading the whole cube.
    settings
        All the settings at once. Keywords take precedence, and what is not given is estimated as by `estimate`.
    **options

    Returns
    -------
    xarray.DataArray
        Lazy heights over the cube's pixels and ``feature``, which has the coordinate ``mz``. They are 0 or more, and
        NaN for a pixel that is invalid or was not measured.

    Examples
    --------
    >>> mz = np.linspace(990, 1010, 400)
    >>> spectra = 20 + np.outer([100, 300], np.exp2(-4 * (mz - 1000) ** 2))
    >>> cube = xr.DataArray(spectra + np.random.default_rng(0).normal(size=(2, 400)), {"mz": mz}, ("x", "mz"))
    >>> ion_images(cube, mz=[1000], fwhm=1, shape="gaussian").values.round(-1)
    array([[100.],
           [300.]], dtype=float32)
    """
    spectra = PreparedSpectra.of(cube)
    listed = None if mz is None else checked_positions(mz, spectra.mz)
    model = Profiles(spectra)
    learned = model.learn(with_changes(settings, **options))
    learned |= model.learn_survey(learned)
    sums = add_up(spectra.cube, model.peaks_map(learned, cubes=False))
    fit = model.ions_map(learned, model.find_ions(learned, sums, follow_drift=True), listed, follow_drift=True)
    return images_in(with_group_coords(map_pixels(spectra.cube, fit), fit), HEIGHT)
