"""Exact joint baseline and peak deconvolution of mass-spectrometry images, on dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskdeconv.version import __version__

if TYPE_CHECKING:
    from daskdeconv import steps
    from daskdeconv.cube.compounds import deisotope
    from daskdeconv.cube.deconvolution import deconvolve, estimate
    from daskdeconv.cube.profiles import ion_images
    from daskdeconv.cube.smoothing import select_smoothing, whittaker
    from daskdeconv.cube.table import peak_table
    from daskdeconv.errors import InputError, RunError
    from daskdeconv.exports.exporting import export
    from daskdeconv.io.sources import open_cube
    from daskdeconv.model.spectrum import deconvolve_spectrum
    from daskdeconv.pipeline.jobs import convert, run
    from daskdeconv.pipeline.pipeline import Pipeline
    from daskdeconv.report.page import write_report
    from daskdeconv.report.previewing import preview
    from daskdeconv.results.targets import match_targets
    from daskdeconv.settings import Settings, Shape
    from daskdeconv.studies.jobs import run_study

__all__ = [
    "InputError",
    "Pipeline",
    "RunError",
    "Settings",
    "Shape",
    "__version__",
    "convert",
    "deconvolve",
    "deconvolve_spectrum",
    "deisotope",
    "estimate",
    "export",
    "ion_images",
    "match_targets",
    "open_cube",
    "peak_table",
    "preview",
    "run",
    "run_study",
    "select_smoothing",
    "steps",
    "whittaker",
    "write_report",
]

# Every `dask` command imports this package, so each name loads its module on first use.
_HOMES = {
    "InputError": "errors",
    "Pipeline": "pipeline.pipeline",
    "RunError": "errors",
    "Settings": "settings",
    "Shape": "settings",
    "convert": "pipeline.jobs",
    "deconvolve": "cube.deconvolution",
    "deconvolve_spectrum": "model.spectrum",
    "deisotope": "cube.compounds",
    "estimate": "cube.deconvolution",
    "export": "exports.exporting",
    "ion_images": "cube.profiles",
    "match_targets": "results.targets",
    "open_cube": "io.sources",
    "peak_table": "cube.table",
    "preview": "report.previewing",
    "run": "pipeline.jobs",
    "run_study": "studies.jobs",
    "select_smoothing": "cube.smoothing",
    "whittaker": "cube.smoothing",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name == "steps":
        return import_module("daskdeconv.steps")
    if name in _HOMES:
        return getattr(import_module(f"daskdeconv.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'daskdeconv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
