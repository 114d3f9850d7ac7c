import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv.model.study.merging import merge_sections
from daskdeconv.model.study.sections import SectionIons


def compounds(rng, count=150):
    """Each with three isotopes, so that a shift of 1 matches most ions too."""
    mz = np.add.outer(np.linspace(400, 1400, count) + rng.uniform(-1, 1, count), 1.00336 * np.arange(3)).ravel()
    return mz, np.outer(rng.lognormal(5, 1.5, count), [1, 0.5, 0.15]).ravel()


def section(rng, mz, heights, ppm=0, *, width_ppm=30, share=1, strays=0, low=350, high=1500, centroided=False):
    """Also which of the ions it has."""
    kept = np.flatnonzero((rng.uniform(size=len(mz)) < share) & (mz > low) & (mz < high))
    own = (mz * (1 + 1e-6 * (ppm + rng.normal(0, width_ppm / 20, len(mz)))))[kept]
    own = np.r_[own, rng.uniform(low, high, strays)]
    own_heights = np.r_[heights[kept], np.full(strays, 100)] * rng.lognormal(rng.normal(), 0.5, len(own))
    return SectionIons(own, 1e-6 * width_ppm * own, own_heights, 100, low, high, centroided), kept


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("width_ppm", "offset"), [(4, 9), (4, 120), (30, 20), (100, 120), (100, 500), (400, 1200)])
def test_offsets_are_found_and_each_ion_is_one_feature(width_ppm, offset, seed):
    rng = np.random.default_rng(seed)
    mz, heights = compounds(rng)
    errors = [offset * (1 + (mz - 925) / 2000), 0 * mz, -offset / 2 + 0 * mz]
    sections, kept = zip(
        *(section(rng, mz, heights, ppm, width_ppm=width_ppm, share=0.7) for ppm in errors), strict=True
    )
    study = merge_sections(sections)
    present = np.unique(np.concatenate(kept))
    assert_allclose(study.mz, mz[present], rtol=0.25e-6 * width_ppm)
    offsets = [each.offset_ppm for each in study.calibrations]
    assert_allclose(offsets, [offset, 0, -offset / 2], atol=0.06 * width_ppm + 0.005 * offset)
    for index, own in enumerate(sections):
        listed = study.listed_in(index, own)
        assert_array_equal(listed[np.searchsorted(present, kept[index])], own.mz)
        assert_allclose(listed, (mz * (1 + 1e-6 * errors[index]))[present], rtol=0.35e-6 * width_ppm)


def test_ranges_and_resolutions_may_differ_and_neighbours_stay_apart():
    rng = np.random.default_rng(0)
    mz, heights = compounds(rng)
    coarse, _ = section(rng, mz, heights, 40, width_ppm=100, high=1000)
    fine, _ = section(rng, np.r_[mz, mz[200] * (1 + 30e-6)], np.r_[heights, 5], width_ppm=10, low=700)
    for sections in ([coarse, fine], [fine, coarse]):
        study = merge_sections(sections)
        assert len(study.mz) == len(mz) + 1
        assert study.sections[200:202].tolist() == [2, 1]
        assert_allclose([abs(each.offset_ppm) for each in study.calibrations], 20, atol=1.5)


@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize("strays", [0, 2, 400])
def test_a_section_that_shares_no_ions_is_flagged_and_left_as_it_is(strays, place):
    rng = np.random.default_rng(0)
    mz, heights = compounds(rng)
    sections = [section(rng, mz, heights, ppm, share=0.3, strays=300)[0] for ppm in (-50, 0, 70)]
    sections.insert(place, section(rng, mz, heights, share=0, strays=strays)[0])
    calibrations = merge_sections(sections).calibrations
    stranger = calibrations.pop(place)
    assert (stranger.is_aligned, stranger.offset_ppm) == (False, 0)
    assert_allclose([each.offset_ppm for each in calibrations], [-50, 0, 70], atol=1)


def test_four_ions_are_enough_and_an_ion_of_the_last_section_alone_is_kept():
    mz = np.array([510, 522.3, 535.1, 548, 528])
    sections = [
        SectionIons(mz[:count] + shift, np.full(count, 0.35), np.ones(count), 24, 500, 560)
        for count, shift in ((4, 0), (4, 0), (5, 1))
    ]
    study = merge_sections(sections)
    assert_allclose(study.mz, np.sort(mz), atol=0.03)
    assert study.sections.tolist() == [3, 3, 1, 3, 3]


def test_one_section_is_its_own_study():
    rng = np.random.default_rng(0)
    own, _ = section(rng, *compounds(rng), centroided=True)
    study = merge_sections([own])
    assert_allclose(study.mz, own.mz, rtol=1e-14)
    assert study.calibrations[0].is_aligned


def test_an_ion_that_is_faint_in_one_section_is_not_taken_for_its_faint_neighbour():
    mz, heights = compounds(np.random.default_rng(0))
    both = np.r_[mz, mz[0] * (1 + 12e-6)]
    first = SectionIons(both, 15e-6 * both, np.r_[heights, heights[0] / 40], 100, 350, 1500, True)
    second = first._replace(mz=mz, width=15e-6 * mz, mean_height=np.r_[heights[0] / 40, heights[1:]])
    assert merge_sections([first, second]).sections[:2].tolist() == [2, 1]
