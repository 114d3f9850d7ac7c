"""What the steps do to centroided spectra. Their axis is then only the two ends of their m/z range."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from daskdeconv.cube.chain import Change
from daskdeconv.cube.ions import checked_positions
from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.model.centroids.alignment import CentroidAligner, centroid_references
from daskdeconv.model.centroids.tolerance import Tolerance, closest_neighbours, learn_tolerance
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.pipeline.axis_steps import Align, Crop
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, Fitting, IonImages
from daskdeconv.pipeline.intensity_steps import Normalize, Transform, divided_points
from daskdeconv.pipeline.masking import Mask
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Settings

_USUAL_WIDTH = 20e-6  # relative to the m/z. Centroids that hardly scatter may still be off by a peak's width.


def _tolerance(spectra: PreparedSpectra) -> Tolerance:
    return learn_tolerance(spectra.sample_points(), spectra.mz[0], spectra.mz[-1])


def _widths(spectra: PreparedSpectra, mz: np.ndarray) -> np.ndarray:
    """What stands for the width of the peaks that were picked."""
    usual = min(closest_neighbours(spectra.sample_points()) / 2, _USUAL_WIDTH)
    return np.maximum(_tolerance(spectra).at(mz), usual * mz)


def _within(low: float, high: float, centroids: PointLists) -> PointLists:
    return centroids.only((centroids.position >= low) & (centroids.position <= high))


class _Crop(Crop):
    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        low = mz[0] if self.low is None else max(self.low, mz[0])
        high = mz[-1] if self.high is None else min(self.high, mz[-1])
        if low >= high:
            raise InputError(f"{self} leaves nothing of m/z {mz[0]:g} to {mz[-1]:g}. Choose another range.")
        # An open end stays open, since Align may have moved peaks past the ends of the range.
        kept = partial(_within, -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high)
        return Change(None, np.array([low, high]), kept)


class _Normalize(Normalize):
    def _learn(self, spectra: PreparedSpectra) -> Learned:
        if self.mz is None:
            return {}
        apex = checked_positions(self.mz, spectra.mz)
        learned = {"tolerance": self.tolerance or float(_widths(spectra, apex)[0])}
        if np.mean(self._sizes(learned, spectra.sample_points()) > 0) < 0.5:
            raise InputError("Most spectra have no peak at the reference. Check mz, or give a larger tolerance.")
        return learned

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        return Change(None, mz, partial(divided_points, partial(self._sizes, learned)))

    def _sizes(self, learned: Learned, centroids: PointLists) -> np.ndarray:
        """Each is taken over a spectrum's peaks."""
        if self.mz is not None:
            near = _within(self.mz - learned["tolerance"], self.mz + learned["tolerance"], centroids)
            return np.array([heights.max(initial=0) for _, heights in near.lists()])
        if self.method == "median":
            return np.array([np.median(heights) if len(heights) else 0 for _, heights in centroids.lists()])
        if self.method == "tic":
            return centroids.totals(centroids.value)
        squares = centroids.totals(np.square(centroids.value, dtype=np.float64))
        return np.sqrt(squares / np.maximum(np.diff(centroids.starts), 1))


class _Align(Align):
    def _learn(self, spectra: PreparedSpectra) -> Learned:
        sample = spectra.sample_points()
        if self.mz is None:
            references = centroid_references(sample, _tolerance(spectra), spectra.mz[0], spectra.mz[-1])
        else:
            references = np.sort(checked_positions(self.mz, spectra.mz))
        if not len(references):
            raise InputError("The spectra have no common, strong peak to align on. Give mz, or leave this step out.")
        widths = _widths(spectra, references) if self.fwhm is None else self._given_widths(spectra.mz, references)
        aligner = CentroidAligner(references, widths, self.max_shift).with_error_of(sample)
        if np.isnan(aligner.measure(sample)).all():
            raise InputError(
                f"No sampled pixel shows the reference peaks within {self.max_shift:g} peak widths, of "
                f"{np.median(widths):.2g} each. Check mz, give a larger fwhm or max_shift, or leave this step out."
            )
        return {"references": references.tolist(), "widths": widths.tolist(), "error": aligner.error}

    def _given_widths(self, mz: np.ndarray, references: np.ndarray) -> np.ndarray:
        given = np.asarray(self.fwhm)
        knots = given.T if given.ndim == 2 else (mz[[0, -1]], np.broadcast_to(given, 2))
        return np.interp(references, *knots)

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        references = np.array(learned["references"])
        return Change(
            None, mz, CentroidAligner(references, np.array(learned["widths"]), self.max_shift, learned["error"])
        )


_VARIANTS: dict[type[Step], type[Step]] = {
    Crop: _Crop,
    Mask: Mask,
    Transform: Transform,
    Normalize: _Normalize,
    Align: _Align,
    Deconvolve: Deconvolve,
    IonImages: IonImages,
    Deisotope: Deisotope,
}


def for_centroids(steps: Sequence[Step]) -> tuple[Step, ...]:
    """The steps of a run on centroided spectra. They have the same names and options."""
    variants = []
    for step in steps:
        if type(step) not in _VARIANTS:
            raise InputError(
                f"The step {step._keyword} needs profile spectra, and these are centroided. Leave it out, or export "
                "the data from the instrument's software as profile spectra."
            )
        fields: dict[str, Any] = dict(step)
        variants.append(_VARIANTS[type(step)].model_construct(step.model_fields_set, **fields))
    return tuple(variants)


def centroid_notice(steps: Sequence[Step]) -> str:
    message = "The spectra are centroided, so their peaks are taken as given and nothing is deconvolved."
    defaults = dict(Settings())
    settings = [dict(step.settings) for step in steps if isinstance(step, Fitting)]
    if given := [name for name in defaults if any(own[name] != defaults[name] for own in settings)]:
        message += f" These settings have no effect: {', '.join(given)}."
    return message
