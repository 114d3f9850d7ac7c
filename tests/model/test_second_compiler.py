import subprocess
import sys

import numpy as np

from daskdeconv import deconvolve_spectrum
from daskdeconv.model.fit.ahead import search_is_cached
from daskdeconv.model.second_compiler import late_kernels


def test_the_second_process_compiles_for_the_types_that_the_search_uses():
    """With other types it would compile in vain, and nothing else would show that."""
    mz = np.arange(200.0)
    deconvolve_spectrum(np.random.default_rng(0).normal(5 + 50 * np.exp(-(((mz - 90) / 3) ** 2))), mz, fwhm=5)
    assert search_is_cached()
    for kernel, types in late_kernels():
        stored = kernel._cache._cache_file._load_index()
        assert [key[0] for key in stored] == [types]


def test_the_second_process_runs_to_its_end():
    """Its errors are not shown, since the first process can do without it."""
    run = subprocess.run([sys.executable, "-m", "daskdeconv.model.second_compiler"], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
