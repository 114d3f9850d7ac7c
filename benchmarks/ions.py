"""Ion images and alignment, scored on simulated images whose truth is known, beside the usual way."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import find_peaks

import daskdeconv
from benchmarks.harness import is_quick
from daskdeconv import Pipeline, steps
from daskdeconv.model.ions.amounts import AmountFit
from daskdeconv.model.ions.drift import without_drift
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pixels import pixels_of
from daskdeconv.simulation.scoring import HIT_FWHM, ImageScore, match_peaks, score_images
from daskdeconv.simulation.spectra import DEMO, UNMEASURED, Instrument, Tissue, simulate_tissue

DRIFTS = {"gain": 1.0, "delay": 0.5, "offset": 0.0}  # the power of m/z that each grows with


class Image(NamedTuple):
    cube: xr.DataArray
    instrument: Instrument
    ion_mz: np.ndarray  # a faint ion, a rare one, a pair one FWHM apart, and then plain ones
    heights: np.ndarray  # (pixels, ions)

    @property
    def fwhm(self) -> np.ndarray:
        return np.interp(self.ion_mz, self.instrument.mz, self.instrument.fwhm)


def simulate_image(
    seed: int,
    *,
    pixels: int = 2_000,
    instrument: Instrument = Instrument(1_500, (2_000, 4_000), (3.0, 4.5)),  # noqa: B008
    rare: tuple[float, float] = (0.005, 10),
    drift: float = 0.0,
    kind: str = "gain",
) -> Image:
    """Ions on a humped baseline. `rare` is one's share of the pixels and its height over the noise.

    Each pixel drifts by up to `drift` peak widths, where that is the most along the axis.
    """
    rng, n, mz = np.random.default_rng(seed), instrument.channels, instrument.mz
    along = np.linspace(0, 1, n)
    baseline = 150 + 2_000 * np.exp(-4 * along) + 300 * np.exp(-0.5 * ((along - rng.uniform(0.2, 0.8)) / 0.06) ** 2)
    centres = rng.permutation(np.linspace(0.06, 0.94, 12) + rng.uniform(-0.015, 0.015, 12)) * n
    centres[3] = centres[2] + instrument.fwhm_channels(centres[2])
    snr = np.exp(rng.uniform(np.log(5), np.log(100), 12)) * rng.lognormal(0, 0.4, (pixels, 12))
    snr[:, 0] = rng.permutation(pixels) < pixels / 10
    snr[:, 1] = rare[1] * (rng.permutation(pixels) < pixels * rare[0])
    snr[:, 2:4] = rng.uniform(2, 12, 2) * rng.lognormal(0, 0.4, (pixels, 2))
    heights = snr * instrument.measure(rng, baseline, centres, snr[0]).noise[centres.astype(int)]

    ion_mz = instrument.mz_at(centres)
    unit = ion_mz ** DRIFTS[kind] / (mz ** DRIFTS[kind] / instrument.fwhm).max()
    moved = np.interp(ion_mz + rng.uniform(-drift, drift, (pixels, 1)) * unit, mz, np.arange(n))
    rows = [
        instrument.measure(rng, baseline * rng.uniform(0.9, 1.1), at, height).intensity
        for at, height in zip(moved, heights, strict=True)
    ]
    return Image(xr.DataArray(np.float32(rows), {"mz": mz}, ("spectrum", "mz")), instrument, ion_mz, heights)


class IonScore(NamedTuple):
    missed: list[int]  # indices of ions
    false: int
    error_ratio: float  # the heights' RMS error, over that of a fit told the true places and widths


def amounts_at_true_places(image: Image) -> np.ndarray:
    pixels = pixels_of(image.cube.values, image.instrument.mz, daskdeconv.estimate(image.cube))
    order = np.argsort(image.ion_mz)
    ions = Ions(image.ion_mz, image.fwhm, *np.ones((2, len(order)))).only(order)
    return AmountFit(pixels, without_drift(pixels), ions).amounts()[:, np.argsort(order)]


def score_ions(image: Image) -> IonScore:
    found = daskdeconv.ion_images(image.cube)
    true, hit = match_peaks(image.ion_mz, found["mz"].values, HIT_FWHM * image.fwhm)
    told = amounts_at_true_places(image)
    ours, best = (np.std(heights - image.heights[:, true], mean=0) for heights in (found.values[:, hit], told[:, true]))
    return IonScore(sorted({*range(len(image.ion_mz))} - {*true}), found.sizes["feature"] - len(hit), ours / best)


def scatter(cube: xr.DataArray, image: Image, *, absolute: bool = False) -> float:
    """The RMS scatter in `cube` of the plain ions of `image`, in widths: about their means, or about the truth."""
    spectra, mz = cube.values, cube["mz"].values
    errors = []
    for apex, width in zip(image.ion_mz[4:], image.fwhm[4:], strict=True):
        near = np.abs(mz - apex) < 3 * width
        offsets, tried = (mz[near] - apex) / width, np.linspace(-2.5, 2.5, 501)
        templates = np.exp2(-4 * (offsets[:, None] - tried) ** 2)
        level = np.vander(offsets, 2)
        templates -= level @ np.linalg.lstsq(level, templates)[0]
        shifts = tried[(spectra[:, near] @ (templates / np.linalg.norm(templates, axis=0))).argmax(axis=1)]
        errors.append(shifts if absolute else shifts - shifts.mean())
    return float(np.std(errors, mean=0))


def usual_images(cube: xr.DataArray, fwhm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take out each baseline, pick the peaks of the mean, and sum a window of one width around each in every pixel."""
    from pybaselines import Baseline

    mz, spectra = cube["mz"].values, cube.values.reshape(-1, cube.sizes["mz"])
    measured = ~np.isnan(spectra).all(axis=1)
    widths = fwhm / np.gradient(mz)
    snip = partial(Baseline(mz).snip, max_half_window=int(4 * widths.max()), decreasing=True, smooth_half_window=4)
    peaks = np.array([y - snip(y)[0] for y in np.nan_to_num(spectra[measured])])
    peaks -= np.median(peaks, axis=1, keepdims=True)  # SNIP runs below the noise
    mean = peaks.mean(axis=0)
    tops = find_peaks(mean, prominence=0.01 * mean.max())[0]
    halfway = (tops[1:] + tops[:-1] + 1) // 2
    starts = np.maximum(np.rint(tops - widths[tops] / 2), np.r_[0, halfway]).astype(int)
    stops = np.minimum(np.rint(tops + widths[tops] / 2) + 1, np.r_[halfway, len(mz)]).astype(int)
    images = np.full((len(spectra), len(tops)), np.nan)
    images[measured] = np.transpose(
        [peaks[:, start:stop].sum(axis=1) for start, stop in zip(starts, stops, strict=True)]
    )
    return mz[tops], images.reshape(*cube.shape[:-1], -1)


def aligned_by_truth(tissue: Tissue) -> np.ndarray:
    """The best that any alignment could do."""
    cube = tissue.intensity
    for pixel in zip(*np.nonzero(tissue.regions != UNMEASURED), strict=True):
        cube[pixel] = np.interp(tissue.mz * (1 + tissue.mass_error(*pixel)), tissue.mz, cube[pixel])
    return cube


def score_ways(tissue: Tissue) -> dict[str, ImageScore]:
    cube = xr.DataArray(tissue.intensity, {"mz": tissue.mz}, ("y", "x", "mz"))
    ours = daskdeconv.ion_images(cube)
    return {
        "daskdeconv": score_images(tissue, ours["mz"].values, ours.values),
        "windows": score_images(tissue, *usual_images(cube, tissue.fwhm)),
        "windows after perfect alignment": score_images(
            tissue, *usual_images(cube.copy(data=aligned_by_truth(tissue)), tissue.fwhm)
        ),
    }


def compare_with_windows(seeds: range, drift: float) -> None:
    """By the distance of each ion from its nearest neighbour. An image is right if it correlates above 0.95."""
    options = DEMO | {"drift": drift, "hidden": [0.3, 0.4, 0.5, 0.6] * 2}
    tissues = [simulate_tissue(seed, shape=(24, 32), **options) for seed in seeds]
    scores = [score_ways(tissue) for tissue in tissues]
    gaps = []
    for tissue in tissues:
        between = np.diff(tissue.centres, prepend=-np.inf, append=np.inf)
        gaps.extend(np.minimum(between[1:], between[:-1]) / tissue.instrument.fwhm_channels(tissue.centres))
    kinds = np.digitize(gaps, [0.65, 1.5])
    for way in scores[0]:
        errors = np.concatenate([score[way].error for score in scores])
        right = np.concatenate([score[way].correlation > 0.95 for score in scores])
        print(
            f"ion images, drift of {drift} widths, {way} | lone ions: error {np.median(errors[kinds == 2]):.1%}, "
            f"{right[kinds == 2].mean():.0%} right | 0.7 to 1.4 widths apart: {right[kinds == 1].mean():.0%} right | "
            f"0.3 to 0.6 apart: {right[kinds == 0].mean():.0%} right"
        )


def main() -> None:
    seeds = range(1 if is_quick(__doc__) else 10)

    for drift in (0, 0.3, 1):
        compare_with_windows(seeds[:5], drift)
    scores = [score_ions(simulate_image(seed)) for seed in seeds]
    for name, ions in [("faint ion", {0}), ("rare ion", {1}), ("pair one FWHM apart", {2, 3})]:
        hits = sum(not ions & {*score.missed} for score in scores)
        print(f"ion images, {name} found | in {hits} of {len(scores)} images")
    print(f"ion images, false features in the worst image | {max(score.false for score in scores)}")
    worst = max(score.error_ratio for score in scores)
    print(f"ion images, height error over a fit told the positions, worst image | {worst:.3f}")
    for kind in DRIFTS:
        drifting = (simulate_image(seed, pixels=200, drift=2, kind=kind) for seed in seeds)
        left = max(scatter(Pipeline(steps.Align())(image.cube), image) for image in drifting)
        print(f"alignment, {kind} of up to 2 widths, RMS left in the worst image | {left:.3f} widths")


if __name__ == "__main__":
    main()
