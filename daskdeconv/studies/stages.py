"""The stages of a section, after its peaks: its own ions, the images of the study's, and the study's compounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskdeconv.cube.block import Block
from daskdeconv.cube.ions import FEATURE, HEIGHT
from daskdeconv.cube.mapping import Findings, Learned, Output, PixelMap
from daskdeconv.cube.stages import Outcome, Stage, Work
from daskdeconv.io.store.record import digest
from daskdeconv.model.study.sections import SectionIons
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.sums import Sums
from daskdeconv.pipeline.stages import CompoundStage, IonStage


@dataclass(frozen=True)
class OwnIonStage(Stage):
    """The ions that a section has by itself. It maps nothing, and is kept when the study gains a section."""

    name = "own-ions"
    ions: IonStage

    @property
    def recipe(self) -> list[dict[str, Any]]:
        return [{"step": "study", "follow_drift": self.ions.step.follow_drift}]

    def learn(self, earlier: Outcome) -> Learned:
        spectra = self.ions.peaks.model(earlier.learned["peaks"]).spectra
        pixels = int(np.prod(spectra.cube.shape[:-1]))
        ions = self.ions.learn(earlier)
        low, high = spectra.chain.limits  # an aligned spectrum keeps a margin beyond a crop
        section = [pixels, *spectra.mz[[0, -1]].clip(low, high), spectra.chain.is_centroided]
        return {"ions": ions, "is_wanted": (ions["mz"] >= low) & (ions["mz"] <= high), "section": section}

    def work(self, learned: Learned, earlier: Outcome) -> None:
        return None


def own_ions(learned: Learned) -> SectionIons:
    """From what `OwnIonStage` has learned."""
    columns = (learned["ions"][name][learned["is_wanted"]] for name in ("mz", "fwhm", "height"))
    return SectionIons._make([*columns, *learned["section"]])


@dataclass(frozen=True)
class StudyIonStage(Stage):
    """The images of a study's features in one section. Those outside its range are NaN."""

    name = "ions"
    ions: IonStage
    common: np.ndarray  # their m/z in the study
    own: np.ndarray  # and in this section's calibration

    @property
    def recipe(self) -> list[dict[str, Any]]:
        return [{"step": "study", "features": digest(self.common.tobytes() + self.own.tobytes())}]

    def learn(self, earlier: Outcome) -> Learned:
        return {}

    def work(self, learned: Learned, earlier: Outcome) -> Work:
        found = earlier.learned[OwnIonStage.name]
        section = own_ions(found)
        is_inside = ((self.own >= section.low) & (self.own <= section.high)) | np.isin(self.own, section.mz)
        listed, among_listed = np.unique(self.own[is_inside], return_inverse=True)
        columns = np.full(len(self.own), -1)
        columns[is_inside] = among_listed
        cube, fit = self.ions.work_on(listed if len(listed) else None, found["ions"], earlier)
        if self.ions.step.mz is None:  # a section need not have the ions of the others
            fit = replace(fit, findings=partial(_without_those_about_list, fit.findings))
        return Work(cube, _on_features(fit, columns, self.common))


def _without_those_about_list(findings: Callable[[Sums], Findings], sums: Sums) -> Findings:
    return findings(sums)._replace(about_list=())


def _on_features(fit: PixelMap, columns: np.ndarray, mz: np.ndarray) -> PixelMap:
    """With the features `mz`, each of which is one of the map's columns, or -1 for none."""

    def on_features(output: Output) -> Output:
        if output.group is None:
            return output
        coords = {name: _picked(values, columns) for name, values in output.group.coords.items()}
        return replace(output, group=replace(output.group, coords=coords | {"mz": mz}))

    outputs = {name: on_features(output) for name, output in fit.outputs.items()}
    function = partial(_picked_heights, fit.function, columns)
    return replace(fit, function=function, outputs=outputs, axes={**fit.axes, FEATURE: mz})


def _picked(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    none = np.full((*values.shape[:-1], 1), np.nan, np.result_type(values, np.float32))
    return np.concatenate([values, none], axis=-1)[..., columns]


def _picked_heights(function: Callable[[Block], Mapping[str, Any]], columns: np.ndarray, block: Block) -> Any:
    results = dict(function(block))
    heights = results[HEIGHT]
    return results | {HEIGHT: _picked(heights.dense("float32") if isinstance(heights, Entries) else heights, columns)}


@dataclass(frozen=True)
class StudyCompoundStage(CompoundStage):
    """The compounds that were learned from all sections."""

    compounds: Learned

    @property
    def recipe(self) -> list[dict[str, Any]]:
        return [{"step": "study", "kind": self.step.kind, "compounds": digest(self.compounds)}]

    def learn(self, earlier: Outcome) -> Learned:
        return self.compounds
