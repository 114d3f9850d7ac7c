"""A run that deconvolves and makes ion images, with one fit of each spectrum.

Its first pass writes the peaks, and gathers their survey. The features follow from that, and a second pass writes
their heights.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from daskdeconv.cube.deconvolution import deconvolution_map
from daskdeconv.cube.mapping import PixelMap
from daskdeconv.model.ions.survey import Survey, for_survey
from daskdeconv.pipeline.composition import chain_of, fits_of, joined, learn_in_turn
from daskdeconv.pipeline.fitting_steps import Deconvolve, IonImages
from daskdeconv.pipeline.step import Learned, Step, StepInput
from daskdeconv.runtime.options import TwoPasses
from daskdeconv.settings import Settings


def _surveying_step(steps: Sequence[Step], states: Sequence[Learned]) -> Deconvolve | None:
    """The step whose fits serve to find the features, if there is one and it has learned."""
    for (step, following), learned in zip(pairwise(steps), states, strict=False):
        if isinstance(step, Deconvolve) and isinstance(following, IonImages) and following.mz is None:
            settings = Settings(**learned["settings"]) if "settings" in learned else None
            # With no baseline, the size of the blocks depends on the number of features, so those must come first.
            if settings and not settings.zero_baseline and settings == for_survey(settings):
                return step
    return None


def learn_before_writing(steps: Sequence[Step], spectra: StepInput) -> list[Learned]:
    """What all the steps learn, or those of the first pass if there are two."""
    states = []
    for learned in learn_in_turn(steps, spectra):
        states.append(learned)
        if _surveying_step(steps, states):
            break
    return states


def two_passes(
    steps: Sequence[Step], cube: xr.DataArray, spectra: StepInput, states: Sequence[Learned]
) -> TwoPasses | None:
    """The passes over a checked cube, or None if one does it all. A resumed run may already know its features."""
    if (step := _surveying_step(steps, states)) is None:
        return None
    count = steps.index(step) + 1
    chain = chain_of(steps, cube, states)
    has_features = len(states) > count
    settings = Settings(**states[count - 1]["settings"])
    fit = deconvolution_map(chain.mz, settings, cubes=step.cubes, surveyed=not has_features)

    def learn_rest(gathered: np.ndarray) -> list[Learned]:
        surveyed = spectra if has_features else replace(spectra, survey=Survey.of_row(gathered))
        spectra.note("Making the ion images. This reads the source once more.")
        return list(learn_in_turn(steps, surveyed, states))

    def build_second(learned: Sequence[Learned]) -> PixelMap:
        return joined(steps, chain, fits_of(steps[count:], chain, learned[count:]))

    return TwoPasses(joined(steps, chain, [fit]), learn_rest, build_second)
