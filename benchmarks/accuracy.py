"""Accuracy on simulated spectra with no settings, beside peak picking at the best of its settings."""

from itertools import product

import numpy as np
from pybaselines import Baseline

from benchmarks.harness import as_cube, is_quick
from benchmarks.peers import pick_peaks_carefully
from daskdeconv import deconvolve_spectrum, estimate
from daskdeconv.simulation.scoring import Found, Score, score_fits
from daskdeconv.simulation.spectra import Scene, simulate_spectra

SCENES = {
    "white noise": {},
    "correlated noise": {"correlation": 0.6},
    "tailing peaks": {"tail": 1.6},
    "fronting peaks": {"tail": 0.6},
    "widths that fall": {"sigma": (7, 3.5)},
    "sigma 1.5": {"sigma": (1.5, 1.5)},
    "sigma 24": {"sigma": (24, 24)},
}


def scored(scene: Scene, found: list[Found]) -> Score:
    return score_fits(scene.mz, scene.fwhm, zip(scene.spectra, found, strict=True))


def ours(scene: Scene) -> Score:
    settings = estimate(as_cube(scene.mz, scene.intensity))
    fits = [deconvolve_spectrum(y, scene.mz, settings=settings) for y in scene.intensity]
    return scored(scene, [Found(fit.peak_mz, fit.peak_height, fit.baseline) for fit in fits])


def chain(scene: Scene, choice: tuple[float, float, float]) -> Score:
    """`choice` holds the smoothing window and the SNIP window, both in FWHM, and the threshold."""
    fwhm, fitter = np.median(scene.fwhm / np.gradient(scene.mz)), Baseline(scene.mz)
    window, snip = max(int(choice[0] * fwhm) | 1, 5), int(choice[1] * fwhm)
    return scored(scene, [pick_peaks_carefully(fitter, y, window, snip, choice[2]) for y in scene.intensity])


def describe(scores: list[Score]) -> str:
    mean, worst = Score(*np.mean(scores, axis=0)), min(score.f1 for score in scores)
    return f"{mean.f1:.3f} (worst {worst:.3f}) | {mean.height_error:.1%} | {mean.baseline_error:.2f}"


def main() -> None:
    quick = is_quick(__doc__)
    size = {"spectra": 2, "channels": 5_000, "peaks": 30} if quick else {}
    choices = [(1, 3, 3)] if quick else list(product((0.7, 1, 1.5), (2, 3, 5), (2, 3, 4, 6)))
    print("scene | F1 | height error | baseline error | the chain's F1 | height error | baseline error")
    for name, options in SCENES.items():
        scenes = [simulate_spectra(seed, **size, **options) for seed in range(1 if quick else 5)]
        best = max(choices, key=lambda choice, scene=scenes[0]: chain(scene, choice).f1)
        print(
            f"{name} | {describe([ours(s) for s in scenes])} | {describe([chain(s, best) for s in scenes])}", flush=True
        )


if __name__ == "__main__":
    main()
