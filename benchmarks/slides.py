"""The time and the peak memory of a whole slide, dense and centroided, through run, report and export."""

import tempfile
from pathlib import Path

import numpy as np
from pyimzml.ImzMLWriter import ImzMLWriter

from benchmarks.harness import THREADS, cost_of, example_spectra, is_quick, write_image

MOST_BYTES = 1.5e9
IONS = 3000
SHARE_PRESENT = 0.3


def write_centroids(path: Path, shape: tuple[int, int]) -> Path:
    """Each pixel has some of the ions, with a drift of 1 ppm and a scatter of 0.5."""
    rng = np.random.default_rng(0)
    ions = np.sort(rng.uniform(200, 1500, IONS))
    sizes = rng.lognormal(8, 1, IONS)
    with ImzMLWriter(str(path), mode="processed", spec_type="centroid") as writer:
        for y, x in np.ndindex(shape):
            present = np.flatnonzero(rng.random(IONS) < SHARE_PRESENT)
            mz = ions[present] * rng.normal(rng.normal(1, 1e-6), 5e-7, len(present))
            order = np.argsort(mz)
            writer.addSpectrum(mz[order], (sizes[present] * rng.lognormal(0, 0.4, len(mz)))[order], (x + 1, y + 1))
    return path


def measure(kind: str, source: Path) -> None:
    store = source.with_suffix(".zarr")
    commands = {
        "run --ion-images": ("run", source, store, "--ion-images", f"--workers={THREADS}"),
        "report": ("report", store, source.with_suffix(".html")),
        "export to Parquet": ("export", store, source.with_suffix(".parquet")),
        "export to AnnData": ("export", store, source.with_suffix(".h5ad")),
    }
    for name, words in commands.items():
        cost = cost_of("-m", "daskdeconv", *words)
        verdict = "under" if cost.peak_bytes < MOST_BYTES else "OVER"
        megabytes = f"{cost.peak_bytes / 1e6:,.0f} MB ({verdict} {MOST_BYTES / 1e9} GB)"
        print(f"{kind}, {name} | {cost.seconds:.1f} s, {megabytes}", flush=True)


def main() -> None:
    shape, channels = ((4, 5), 4_000) if is_quick(__doc__) else ((250, 400), 10_000)
    print(f"{np.prod(shape):,} pixels, of {channels:,} channels or of about {IONS * SHARE_PRESENT:,.0f} centroids")
    with tempfile.TemporaryDirectory() as folder:
        measure("dense", write_image(Path(folder, "dense.imzML"), shape, *example_spectra(channels)))
    with tempfile.TemporaryDirectory() as folder:
        measure("centroided", write_centroids(Path(folder, "centroided.imzML"), shape))


if __name__ == "__main__":
    main()
