"""Real spectra with known chemistry: daskdeconv with no settings, beside MALDIquant, OpenMS and a scipy chain."""

import argparse
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product

import numpy as np
from pybaselines import Baseline

from benchmarks import peers
from benchmarks.envelopes import (
    TURNS,
    Picked,
    Tally,
    plant_neighbours,
    ratio_error,
    read_envelopes,
    score_isotopes,
    score_neighbours,
)
from benchmarks.harness import DATA, as_cube, fitting_job, has_instruments, real_spectra, seconds_in_turns, stripped
from daskdeconv import deconvolve_spectrum, estimate
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.numerics.point_lists import PointLists

Method = Callable[[np.ndarray, np.ndarray], list[Picked]]  # from an axis and spectra to the peaks of each

KNOWN = ("myoglobin", "polylysine", "linear_peptides", "orbitrap_peg")
RESOLVED = ("myoglobin", "polylysine")  # dense, and with room between their isotopes
NEIGHBOURS = ((1.2, 0.6), (2.2, 0.15))  # the gap in FWHM, and the share of the parent's height
TIMED = {
    "reflectron": ("lipids", "peptide_image", "myoglobin", "polylysine"),
    "linear": ("bacteria", "linear_peptides", "seldi"),
}
TIMED_VALUES = 2_000_000  # spectra are repeated up to this many channels in all
REPEATS = 3


def with_daskdeconv(mz: np.ndarray, spectra: np.ndarray) -> list[Picked]:
    """Each spectrum is all that its settings are learned from."""
    fits = (deconvolve_spectrum(y, mz) for y in spectra)
    return [Picked(fit.peak_mz, fit.peak_area) for fit in fits]


def with_maldiquant(settings: tuple, mz: np.ndarray, spectra: np.ndarray) -> list[Picked]:
    return peers.pick_with_maldiquant(mz, spectra, *settings)


def with_openms(settings: tuple, mz: np.ndarray, spectra: np.ndarray) -> list[Picked]:
    return [peers.pick_with_openms(mz, y, *settings) for y in spectra]


def with_scipy(settings: tuple, mz: np.ndarray, spectra: np.ndarray) -> list[Picked]:
    picks = (peers.pick_peaks_carefully(Baseline(mz), y.astype(float), *settings) for y in spectra)
    return [Picked(found.peak_mz, found.peak_height) for found in picks]


@cache
def methods_for(name: str) -> dict[str, Method]:
    """The peers get the settings that do best on this set's isotopes."""
    mz, spectra = real_spectra(name)
    envelopes = read_envelopes(DATA)[name]

    def best(method: Callable[..., list[Picked]], choices: Iterator[tuple]) -> Method:
        candidates = (partial(method, settings) for settings in choices)
        return max(candidates, key=lambda candidate: score_isotopes(envelopes, candidate(mz, spectra)[0]).f1)

    methods: dict[str, Method] = {"daskdeconv": with_daskdeconv}
    if peers.has_maldiquant():
        methods["MALDIquant, as in its manual"] = peers.pick_with_maldiquant
        methods["MALDIquant"] = best(with_maldiquant, product((2, 3, 5, 7, 10, 15)))
    methods["OpenMS"] = best(with_openms, product((0, 11, 21, 41), (False, True), (0.0, 2.0)))
    methods["scipy"] = best(with_scipy, product((5, 11, 21, 41), (30, 100), (3, 6)))
    return methods


def row(*cells: object) -> None:
    print(*cells, sep=" | ", flush=True)


def counts(tally: Tally) -> tuple[str, int, str]:
    return f"{tally.found} of {tally.true}", tally.ghosts, f"{tally.f1:.2f}"


def isotopes() -> None:
    row("set", "method", "isotopes found", "ghosts", "F1", "ratio error", "peaks in all")
    for name in KNOWN:
        envelopes = read_envelopes(DATA)[name]
        for label, method in methods_for(name).items():
            [picked] = method(*real_spectra(name))
            error = f"{ratio_error(envelopes, picked):.1%}"
            row(name, label, *counts(score_isotopes(envelopes, picked)), error, len(picked.mz))


def neighbours() -> None:
    row("set", "neighbour", "method", "found", "ghosts", "F1")
    for name, (gap, share) in product(RESOLVED, NEIGHBOURS):
        mz, [intensity] = real_spectra(name)
        envelopes = read_envelopes(DATA)[name]
        turns = (plant_neighbours(mz, intensity, envelopes[turn::TURNS], gap=gap, share=share) for turn in range(TURNS))
        spectra, planted = zip(*turns, strict=True)
        for label, method in methods_for(name).items():
            tally = Tally.total(map(score_neighbours, planted, method(mz, np.array(spectra))))
            row(name, f"{share:.0%} at {gap} FWHM", label, *counts(tally))


def time_dense(name: str) -> tuple[float, dict[str, float]]:
    """Our seconds for one spectrum, and their ratio to each peer's."""
    mz, spectra = real_spectra(name)
    spectra = np.resize(spectra, (TIMED_VALUES // len(mz), len(mz)))
    fitter = Baseline(mz)
    ours, openms, scipy = seconds_in_turns(
        [
            fitting_job(mz, spectra),
            lambda: [peers.pick_with_openms(mz, y) for y in spectra],
            lambda: [peers.pick_peaks(fitter, y) for y in spectra],
        ],
        REPEATS,
    )
    ratios = {"MALDIquant": ours / peers.maldiquant_seconds(mz, spectra)} if peers.has_maldiquant() else {}
    return ours / len(spectra), ratios | {"OpenMS": ours / openms, "scipy": ours / scipy}


def time_sparse(name: str) -> tuple[float, dict[str, float]]:
    """The same on points, as a run reads them. OpenMS only picks, and gets the zeros beside each peak."""
    mz, spectra = real_spectra(name)
    settings = estimate(as_cube(mz, spectra))
    points = PointLists.of_dense(spectra)
    exported = [stripped(mz, y) for y in spectra]
    ours, openms = seconds_in_turns(
        [
            lambda: fit_spectra(points, mz, settings),
            lambda: [peers.pick_with_openms(*spectrum, window=0, top_hat=False) for spectrum in exported],
        ],
        REPEATS,
    )
    return ours / len(spectra), {"OpenMS": ours / openms}


def time() -> None:
    def show(name: str, seconds: float, ratios: dict[str, float]) -> None:
        row(name, f"{seconds * 1e3:.1f} ms", *(f"{ratio:.2f} of {peer}" for peer, ratio in ratios.items()))

    def show_range(name: str, of_sets: list[dict[str, float]]) -> None:
        by_peer = {peer: [ratios[peer] for ratios in of_sets] for peer in of_sets[0]}
        row(name, *(f"{min(each):.2f} to {max(each):.2f} of {peer}" for peer, each in by_peer.items()))

    row("set", "time for a spectrum", "as a ratio to each peer's")
    measured = {}
    for kind, names in TIMED.items():
        for name in names:
            seconds, measured[name] = time_dense(name)
            show(name, seconds, measured[name])
        show_range(f"all {kind}", [measured[name] for name in names])
    show_range("all dense", list(measured.values()))
    show("timstof", *time_sparse("timstof"))


def main() -> None:
    parts = {part.__name__: part for part in (isotopes, neighbours, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="all of them by default")
    chosen = parser.parse_args().part
    if not has_instruments():
        return
    if not peers.has_maldiquant():
        print("MALDIquant is left out, since Rscript cannot load it. On Debian, install r-cran-maldiquant.")
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
