"""A function of your own as a step. Usage: custom_step.py IMAGE TARGET"""

import sys

import numpy as np
from scipy.ndimage import median_filter

from daskdeconv import Pipeline, steps


def remove_spikes(intensity: np.ndarray, mz: np.ndarray) -> np.ndarray:
    """Replace single channels that stand far above their neighbours, as detector glitches do."""
    local = median_filter(intensity, size=3)
    return np.where(intensity > 3 * local + np.median(local), local, intensity)


# Raise the version whenever the function changes, so that no run resumes with a mix of both.
pipeline = Pipeline(steps.Apply(remove_spikes, version=1), steps.Deconvolve())
result = pipeline.run(sys.argv[1], sys.argv[2])
print(f"{int(result['n_peaks'].sum())} peaks")
