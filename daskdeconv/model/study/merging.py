"""One list of features for the sections of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskdeconv.model.study.alignment import align_section
from daskdeconv.model.study.sections import Calibration, SectionIons, unlikeness
from daskdeconv.numerics.searching import pairs_within


class _Pool(NamedTuple):
    """The features so far, in the order in which they came. All but the count are means over their sections."""

    mz: np.ndarray
    width: np.ndarray
    reach: np.ndarray
    height: np.ndarray
    sections: np.ndarray

    @classmethod
    def empty(cls) -> "_Pool":
        return cls(*np.empty((len(cls._fields), 0)))

    def joined_by(self, section: SectionIons, calibration: Calibration) -> tuple["_Pool", np.ndarray]:
        """Also the feature of each of the section's ions."""
        ions = _Pool(calibration.to_common(section.mz), section.width, section.reach, section.mean_height, np.empty(0))
        feature = _same_ions(ions, self)
        is_new = feature < 0
        feature[is_new] = len(self.mz) + np.arange(is_new.sum())
        pool = _Pool(*np.pad(self, ((0, 0), (0, is_new.sum()))))
        pool.sections[feature] += 1
        for mean, own in zip(pool[:-1], ions[:-1], strict=True):
            mean[feature] += (own - mean[feature]) / pool.sections[feature]
        return pool, feature


def _same_ions(ions: _Pool, pool: _Pool) -> np.ndarray:
    """For each ion its feature, or -1. No two share one, so what a section tells apart stays apart."""
    in_own_reach = pairs_within(ions.mz, ions.reach, pool.mz)
    in_other_reach = pairs_within(pool.mz, pool.reach, ions.mz)[::-1]
    ion, feature = np.concatenate([in_own_reach, in_other_reach], axis=1)
    distance = np.abs(ions.mz[ion] - pool.mz[feature]) / np.maximum(ions.reach[ion], pool.reach[feature])
    # By distance alone, a strong ion could be taken for the faint shoulder that another section has beside it.
    # But amounts may truly differ, so they count only so far.
    cost = (3 * distance) ** 2 + np.minimum(unlikeness(ions.height[ion], pool.height[feature]), 1) ** 2
    order = np.argsort(cost, kind="stable")
    chosen = np.full(len(ions.mz), -1)
    is_taken = np.zeros(len(pool.mz), bool)
    for own, other in zip(ion[order].tolist(), feature[order].tolist(), strict=True):
        if chosen[own] < 0 and not is_taken[other]:
            chosen[own] = other
            is_taken[other] = True
    return chosen


def _around_median(calibrations: list[Calibration]) -> list[Calibration]:
    """Against the median of the aligned sections, which is more often right than any one of them."""
    aligned = [each for each in calibrations if each.is_aligned]
    if not aligned:
        return calibrations
    knots = np.geomspace(min(each.knots[0] for each in aligned), max(each.knots[-1] for each in aligned), 65)
    median = np.median([each.ppm_at(knots) for each in aligned], axis=0)

    def moved(own: Calibration) -> Calibration:
        usual = np.interp(own.knots, knots, median)
        return own._replace(ppm=(own.ppm - usual) / (1 + 1e-6 * usual))

    return [moved(each) if each.is_aligned else each for each in calibrations]


def _pooled(
    sections: Sequence[SectionIons], calibrations: Sequence[Calibration] | None = None
) -> tuple[_Pool, list[np.ndarray]]:
    """Also the features of each section's ions. Without `calibrations`, each is aligned to those before it."""
    pool = _Pool.empty()
    features_of = []
    for index, section in enumerate(sections):
        own = calibrations[index] if calibrations else align_section(section, pool.mz, pool.height * pool.sections)
        pool, features = pool.joined_by(section, own)
        features_of.append(features.astype(np.int32))
    return pool, features_of


def _calibrations(sections: Sequence[SectionIons]) -> list[Calibration]:
    """Each is aligned to those before it, and then again to all the others."""
    pool, features_of = _pooled(sections)
    calibrations = []
    for section, features in zip(sections, features_of, strict=True):
        others = pool.sections.copy()
        others[features] -= len(sections) > 1
        calibrations.append(align_section(section, pool.mz[others > 0], (pool.height * others)[others > 0]))
    return _around_median(calibrations)


@dataclass(frozen=True, eq=False)
class StudyFeatures:
    """The features of a study, by rising m/z in the common calibration."""

    mz: np.ndarray
    width: np.ndarray
    sections: np.ndarray  # how many have found each by themselves
    calibrations: list[Calibration]
    _features_of: list[np.ndarray]  # each section's own ions

    def listed_in(self, index: int, section: SectionIons) -> np.ndarray:
        """The features in the calibration of a section, at its own ion's m/z where it has one. They may not rise."""
        mz = self.calibrations[index].to_own(self.mz)
        mz[self._features_of[index]] = section.mz
        return mz


def merge_sections(sections: Sequence[SectionIons]) -> StudyFeatures:
    """Align some sections and merge their ions. It goes through them three times, and holds one at a time."""
    calibrations = _calibrations(sections)
    pool, features_of = _pooled(sections, calibrations)
    order = np.argsort(pool.mz, kind="stable")
    rank = np.argsort(order).astype(np.int32)
    counts = pool.sections[order].astype(int)
    return StudyFeatures(pool.mz[order], pool.width[order], counts, calibrations, [rank[own] for own in features_of])
