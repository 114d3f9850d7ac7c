"""The steps of a `Pipeline`."""

from daskdeconv.pipeline.aligning import Align
from daskdeconv.pipeline.axis_steps import Crop, Resample
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, IonImages
from daskdeconv.pipeline.intensity_steps import Apply, Normalize, Smooth, Transform
from daskdeconv.pipeline.masking import Mask

__all__ = [
    "Align",
    "Apply",
    "Crop",
    "Deconvolve",
    "Deisotope",
    "IonImages",
    "Mask",
    "Normalize",
    "Resample",
    "Smooth",
    "Transform",
]
