"""The time and the peak memory of a whole slide, dense and centroided, through run, report and export."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import THREADS, Spectrum, cost_of, example_spectra, is_quick, write_image, write_processed

MOST_BYTES = 1.5e9
IONS = 3000
SHARE_PRESENT = 0.3


def centroids(pixels: int) -> Iterator[Spectrum]:
    """Each pixel has some of the ions, with a drift of 1 ppm and a scatter of 0.5."""
    rng = np.random.default_rng(0)
    ions = np.sort(rng.uniform(200, 1500, IONS))
    sizes = rng.lognormal(8, 1, IONS)
    for _ in range(pixels):
        present = np.flatnonzero(rng.random(IONS) < SHARE_PRESENT)
        mz = ions[present] * rng.normal(rng.normal(1, 1e-6), 5e-7, len(present))
        order = np.argsort(mz)
        yield mz[order], (sizes[present] * rng.lognormal(0, 0.4, len(mz)))[order]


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
        source = write_processed(Path(folder, "centroided.imzML"), centroids(np.prod(shape)), shape[1], "centroid")
        measure("centroided", source)


if __name__ == "__main__":
    main()
