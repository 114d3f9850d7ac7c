"""The stages that the steps of a pipeline make: spectra alone, or peaks, then ions, then compounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskdeconv.cube.centroids import Centroids
from daskdeconv.cube.compounds import amounts_map, learn_envelopes, sample_heights, settings_in
from daskdeconv.cube.correcting import with_corrected_peaks
from daskdeconv.cube.ions import FEATURE, HEIGHT, images_in, with_group_coords
from daskdeconv.cube.mapping import Learned, map_pixels
from daskdeconv.cube.outputs import TIC
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.cube.profiles import Profiles
from daskdeconv.cube.reading import add_up
from daskdeconv.cube.stages import Model, Outcome, Stage, Work
from daskdeconv.model.compounds.envelopes import Envelope
from daskdeconv.pipeline.composition import blaming, learn_in_turn, prepared
from daskdeconv.pipeline.file import as_tables
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, Fitting, IonImages
from daskdeconv.pipeline.step import Step


@dataclass(frozen=True)
class SpectraStage(Stage):
    """The changed spectra of a pipeline with no fit."""

    name = "spectra"
    spectra: PreparedSpectra
    steps: Sequence[Step]
    is_stored: bool = True

    @property
    def recipe(self) -> list[dict[str, Any]]:
        return as_tables(self.steps)

    def learn(self, earlier: Outcome) -> Learned:
        return {"steps": learn_in_turn(self.steps, self.spectra, is_stored=self.is_stored)}

    def work(self, learned: Learned, earlier: Outcome) -> Work:
        return Work(self.spectra.cube, prepared(self.steps, self.spectra, learned["steps"]).chain.pixel_map())


@dataclass(frozen=True)
class PeakStage(Stage):
    """The peaks of each pixel. A pipeline that asks only for ion images keeps just their sums, and the `tic`."""

    name = "peaks"
    spectra: PreparedSpectra
    steps: Sequence[Step]  # before the fit
    fit: Fitting
    surveyed: bool = True  # so that ions can follow
    is_stored: bool = True

    @property
    def recipe(self) -> list[dict[str, Any]]:
        fit = self.fit if isinstance(self.fit, Deconvolve) else IonImages(settings=self.fit.settings)
        return as_tables([*self.steps, fit])

    def model(self, learned: Learned) -> Model:
        spectra = prepared(self.steps, self.spectra, learned["steps"])
        return Centroids(spectra) if spectra.chain.is_centroided else Profiles(spectra)

    def learn(self, earlier: Outcome) -> Learned:
        learned = {"steps": learn_in_turn(self.steps, self.spectra, is_stored=self.is_stored)}
        model = self.model(learned)
        with blaming(self.fit, self.steps):
            learned |= model.learn(self.fit.settings, is_stored=self.is_stored)
            return learned | model.learn_survey(learned) if self.surveyed else learned

    def work(self, learned: Learned, earlier: Outcome) -> Work:
        model = self.model(learned)
        if isinstance(self.fit, Deconvolve):
            fit = model.peaks_map(learned, cubes=self.fit.cubes)
        else:
            fit = replace(model.peaks_map(learned, cubes=False), outputs=TIC, axes={})
        return Work(self.spectra.cube, with_corrected_peaks(model.spectra.chain.for_fit(self.fit.settings), fit))


@dataclass(frozen=True)
class IonStage(Stage):
    """One list of ions from the sums over all pixels, and their amounts in each."""

    name = "ions"
    peaks: PeakStage
    step: IonImages

    @property
    def recipe(self) -> list[dict[str, Any]]:
        return as_tables([IonImages(self.step.mz, follow_drift=self.step.follow_drift)])

    def learn(self, earlier: Outcome) -> Learned:
        of_peaks = earlier.learned[self.peaks.name]
        return self.peaks.model(of_peaks).find_ions(of_peaks, earlier.sums(), follow_drift=self.step.follow_drift)

    def work(self, learned: Learned, earlier: Outcome) -> Work:
        if self.step.mz is not None:
            return self.work_on(np.array(self.step.mz), learned, earlier)
        low, high = self.peaks.model(earlier.learned[self.peaks.name]).spectra.chain.limits
        inside = learned["mz"][(learned["mz"] >= low) & (learned["mz"] <= high)]
        return self.work_on(inside if 0 < len(inside) < len(learned["mz"]) else None, learned, earlier)

    def work_on(self, listed: np.ndarray | None, learned: Learned, earlier: Outcome) -> Work:
        of_peaks = earlier.learned[self.peaks.name]
        model = self.peaks.model(of_peaks)
        with blaming(self.step, self.peaks.steps):
            fit = model.ions_map(of_peaks, learned, listed, follow_drift=self.step.follow_drift)
        return Work(model.spectra.cube, model.spectra.chain.for_fit(self.peaks.fit.settings).before(fit))


@dataclass(frozen=True)
class CompoundStage(Stage):
    """The compounds among the ions. It reads their images, and not the source."""

    name = "compounds"
    step: Deisotope

    @property
    def recipe(self) -> list[dict[str, Any]]:
        return as_tables([self.step])

    def learn(self, earlier: Outcome) -> Learned:
        images = images_in(earlier.outputs(), HEIGHT)
        return self.learn_from(partial(sample_heights, images), images)

    def learn_from(self, sample: Callable[[], np.ndarray], images: xr.DataArray) -> Learned:
        if not images.sizes[FEATURE]:
            return {"compounds": []}
        settings = settings_in(images.attrs)
        envelopes = learn_envelopes(sample(), images["mz"].values, settings, self.step.kind, self.step.max_charge)
        return {"compounds": [[np.asarray(field).tolist() for field in envelope] for envelope in envelopes]}

    def work(self, learned: Learned, earlier: Outcome) -> Work:
        images = images_in(earlier.outputs(), HEIGHT)
        envelopes = [
            Envelope(monoisotopic, charge, np.array(features), np.array(shares))
            for monoisotopic, charge, features, shares in learned["compounds"]
        ]
        fit = amounts_map(envelopes, images["mz"].values, self.step.kind)
        return Work(images.drop_vars([name for name, coord in images.coords.items() if FEATURE in coord.dims]), fit)


def stages_of(steps: Sequence[Step], spectra: PreparedSpectra, *, is_stored: bool) -> list[Stage]:
    """Of checked steps. Ions may be added to a store later, so its peaks always add up what those need."""
    first_fit = next((at for at, step in enumerate(steps) if isinstance(step, Fitting)), None)
    if first_fit is None:
        return [SpectraStage(spectra, steps, is_stored)]
    ions = [step for step in steps if isinstance(step, IonImages)]
    fit = steps[first_fit]
    assert isinstance(fit, Fitting)
    peaks = PeakStage(spectra, steps[:first_fit], fit, surveyed=is_stored or bool(ions), is_stored=is_stored)
    compounds = [CompoundStage(step) for step in steps if isinstance(step, Deisotope)]
    return [peaks, *(IonStage(peaks, step) for step in ions), *compounds]


def apply_lazily(stages: Sequence[Stage]) -> xr.Dataset:
    """The outputs of all stages. Each learns now, for which the one before it may have to add up its sums."""
    earlier = Outcome()
    results = []
    for stage in stages:
        learned = stage.learn(earlier)
        work = stage.work(learned, earlier)
        assert work is not None
        cube, pixel_map = work
        results.append(with_group_coords(map_pixels(cube, pixel_map), pixel_map))
        earlier = Outcome(earlier.learned | {stage.name: learned}, partial(add_up, cube, pixel_map), results[-1].copy)
    return xr.merge(results, compat="override", join="override", combine_attrs="override")
