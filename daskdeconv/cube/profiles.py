"""The model of profile spectra: their peaks, and the ion images of a whole cube."""

from dataclasses import fields
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskdeconv.cube.block import Block
from daskdeconv.cube.deconvolution import deconvolution_map
from daskdeconv.cube.ions import FEATURE, HEIGHT, checked_targets, heights_output, images_in, with_group_coords
from daskdeconv.cube.mapping import SUMS, Findings, Learned, Output, PixelMap, map_pixels
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.cube.reading import add_up
from daskdeconv.cube.sampling import RUN
from daskdeconv.cube.stages import Model
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.ions.drift import Reference
from daskdeconv.model.ions.image import ImageModel, choose_ions
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pixels import Pixels, pixels_of
from daskdeconv.model.ions.reference import learn_reference
from daskdeconv.model.ions.survey import Survey, for_search, survey_of
from daskdeconv.model.result import Fits
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import as_point_lists
from daskdeconv.numerics.sums import Sums
from daskdeconv.settings import Settings, with_changes
from daskdeconv.version import __version__

DRIFT = "drift_ppm"
_REFERENCE = "reference_"  # before the names of its fields, among what is learned
_SAMPLE_VALUES = 3_000_000
_MOST_SAMPLE_VALUES = 32_000_000
_FEW_PIXELS = 64
_PIXELS_PER_PLACE = 100  # at which a sample is drawn, since each place may cost the reading of a chunk
_MOST_PLACES = 128
_PIXELS_FOR_DRIFT = 128
_PIXELS_FOR_PICTURES = 512


def _as_learned(reference: Reference) -> Learned:
    return {_REFERENCE + field.name: getattr(reference, field.name) for field in fields(Reference)}


def _reference_in(learned: Learned) -> Reference:
    return Reference(*(np.array(learned[_REFERENCE + field.name]) for field in fields(Reference)))


class Profiles(Model):
    def learn(self, settings: Settings, *, is_stored: bool) -> Learned:
        return {"settings": self.spectra.estimate(settings, warns=not is_stored).model_dump(mode="json")}

    def _sample(self, settings: Settings, most: int) -> Pixels:
        """Up to `most` pixels. A larger image affords more, from more places, which reach its small regions."""
        as_points = bool(settings.zero_baseline) and self.spectra.chain.takes_points
        values = self.spectra.cube.sizes["mz"]
        if as_points:
            points = as_point_lists(self.spectra.source_sample())
            values = 2 * len(points.value) // max(len(points), 1) + 1
        pixels = self.spectra.cube.size // self.spectra.cube.sizes["mz"]
        affordable = max(_SAMPLE_VALUES // values, _FEW_PIXELS, pixels // _PIXELS_PER_PLACE)
        wanted = min(affordable, most, max(_MOST_SAMPLE_VALUES // values, 1))
        places = min(pixels // _PIXELS_PER_PLACE + 1, _MOST_PLACES)
        block = self.spectra.sample_block(wanted, as_points=as_points, run=min(-(-wanted // places), RUN))
        return pixels_of(block.spectra, self.spectra.mz, settings, block.shifts)

    def learn_survey(self, learned: Learned) -> Learned:
        return _as_learned(learn_reference(self._sample(Settings(**learned["settings"]), _PIXELS_FOR_DRIFT)))

    def peaks_map(self, learned: Learned, *, cubes: bool) -> PixelMap:
        settings = Settings(**learned["settings"])
        survey = None
        if _REFERENCE + "mz" in learned:
            survey = partial(_survey, self.spectra.mz, settings, _reference_in(learned))
        return deconvolution_map(self.spectra.mz, settings, cubes=cubes, survey=survey)

    def find_ions(self, learned: Learned, sums: Sums, *, follow_drift: bool) -> Learned:
        """The list is the same whether or not the images will follow the drift."""
        sample = self._sample(Settings(**learned["settings"]), _PIXELS_FOR_PICTURES)
        ions, reference = choose_ions(Survey.of_sums(sums), sample, _reference_in(learned))
        return ions._asdict() | _as_learned(reference)

    def ions_map(self, learned: Learned, ions: Learned, listed: np.ndarray | None, *, follow_drift: bool) -> PixelMap:
        settings = Settings(**learned["settings"])
        found = Ions(*(np.array(ions[name]) for name in Ions._fields))
        model = ImageModel(self.spectra.mz, settings, _reference_in(ions), found, follow_drift=follow_drift)
        features = found.mz
        if listed is not None:
            features = checked_targets(listed, model.mz)
            model = model.with_listed(features)
        attrs = {"daskdeconv_version": __version__, "settings": settings.model_dump_json()}
        # The variable has the settings too, so that `deisotope` knows the widths when it is given nothing else.
        heights = heights_output(features, model.fwhm, settings=attrs["settings"])
        drift = Output(
            "float32", None, attrs={"long_name": "mass error", "units": "ppm"}, group=heights.group, gives_way=True
        )
        middle = (model.mz[0] + model.mz[-1]) / 2
        return PixelMap(
            partial(_images, model, self.spectra.chain.recalibrated_ppm),
            {HEIGHT: heights, DRIFT: drift},
            {FEATURE: features},
            attrs,
            takes_points=bool(settings.zero_baseline),
            findings=partial(_findings, float(1e-6 * middle / fwhm_at(settings, middle)), follow_drift),
        )


def _survey(mz: np.ndarray, settings: Settings, reference: Reference, block: Block, fits: Fits) -> Sums:
    if settings != for_search(settings):
        fits = fit_spectra(block.spectra, mz, for_search(settings))
    survey = survey_of(block.spectra, fits.peaks, mz, settings, reference, block.shifts)
    return survey.as_sums(sparse=bool(settings.zero_baseline))


def _images(model: ImageModel, recalibrated_ppm: float, block: Block) -> dict[str, Any]:
    amounts, drift, is_usable = model.fit(block.spectra, block.shifts)
    drift += recalibrated_ppm
    if block.factors is not None:
        amounts *= block.factors[:, np.newaxis]
    shown = drift[~np.isnan(drift)].astype(float)
    failed = is_usable & np.isnan(amounts).all(axis=1) & bool(amounts.size)
    sums = {
        "drift_moments": np.array([len(shown), shown.sum(), shown @ shown]),
        "drift_not_shown": int(is_usable.sum() - len(shown)),
        "ions_not_converged": int(failed.sum()),
    }
    return {HEIGHT: amounts, DRIFT: drift, SUMS: sums}


def _findings(widths_per_ppm: float, follow_drift: bool, sums: Sums) -> Findings:
    shown, total, squares = sums["drift_moments"]
    not_shown = int(sums["drift_not_shown"])
    note = "No pixel could show its drift, which takes two ions that several pixels share."
    if shown:
        mean = total / shown
        spread = np.sqrt(max(squares / shown - mean**2, 0))
        note = f"The masses drift by {spread:.1f} ppm between pixels (SD), or {spread * widths_per_ppm:.2f} peak widths"
        note += f", about a mean error of {mean:+.1f} ppm." if abs(mean) > max(spread / 4, 0.1) else "."
        note += " The ion images follow that." if follow_drift else " The ion images do not follow that."
        note += f" {not_shown:,} of {not_shown + int(shown):,} pixels could not show theirs." * bool(not_shown)
    warnings: tuple[str, ...] = ()
    if failed := int(sums["ions_not_converged"]):
        warnings = (f"The amounts of the ions did not converge in {failed:,} pixels, which are NaN in the images.",)
    return Findings((note,), warnings)


@takes_settings
def ion_images(
    cube: xr.DataArray,
    *,
    mz: ArrayLike | None = None,
    follow_drift: bool = True,
    settings: Settings | None = None,
    **options: Unpack[SettingsKeywords],
) -> xr.DataArray:
    """Fit the heights of one list of features in every pixel, jointly with the baseline.

    Each ion has one place, width and tail in the whole image, and each pixel its own drift and swell of the widths. No
    threshold applies to a pixel, so an image has no holes where its ion is faint. The ions are found at once, by
    reading the whole cube.

    Parameters
    ----------
    cube
        Spectra along the dimension ``mz``, in any dimension order and chunking.
    mz
        The m/z of the features, which are all the ions by default. Each takes the ion within half a width of it, or is
        added to them. One outside the axis gives NaN, and a warning.
    follow_drift
        False holds every ion at one m/z and one width in all pixels.
    settings
        All the settings at once. Keywords take precedence, and what is not given is estimated as by `estimate`.
    **options

    Returns
    -------
    xarray.DataArray
        Lazy heights over the cube's pixels and ``feature``, which has the coordinates ``mz`` and ``fwhm``. Each is the
        height at that width, so it follows the area. It is 0 or more, or NaN if the pixel is invalid or not measured.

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
    listed = None if mz is None else checked_targets(mz, spectra.mz, warn=False)
    model = Profiles(spectra)
    learned = model.learn(with_changes(settings, **options), is_stored=False)
    learned |= model.learn_survey(learned)
    sums = add_up(spectra.cube, model.peaks_map(learned, cubes=False))
    ions = model.find_ions(learned, sums, follow_drift=follow_drift)
    fit = model.ions_map(learned, ions, listed, follow_drift=follow_drift).without([DRIFT])
    return images_in(with_group_coords(map_pixels(spectra.cube, fit), fit), HEIGHT)
