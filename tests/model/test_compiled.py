"""The cache of the kernels must notice every file whose constants they freeze."""

import os
import subprocess
import sys
from pathlib import Path

from daskdeconv.model import limits, shapes
from daskdeconv.model.compiled import sources_of
from daskdeconv.model.fit import solver
from daskdeconv.model.instrument import learning
from daskdeconv.model.peaks import group


def test_a_kernel_depends_on_all_that_it_imports_and_on_nothing_else():
    sources = sources_of(Path(solver.__file__))
    assert {Path(module.__file__) for module in (solver, limits, shapes, group)} <= sources
    assert Path(learning.__file__) not in sources


LEARN_AND_FIT = """
import numpy as np
from numba.core.event import install_recorder
from daskdeconv import deconvolve_spectrum
from daskdeconv.simulation.spectra import simulate_spectra

y = simulate_spectra(spectra=1, channels=6000, peaks=40).intensity[0]
with install_recorder("numba:compile") as compilations:
    deconvolve_spectrum(y)
    deconvolve_spectrum(np.maximum(y - np.quantile(y, 0.9), 0))
print(sorted({event.data["dispatcher"].__name__ for _, event in compilations.buffer}))
"""


def test_a_second_process_compiles_nothing():
    runs = [subprocess.run([sys.executable, "-c", LEARN_AND_FIT], capture_output=True, text=True) for _ in range(2)]
    assert runs[1].stdout == "[]\n", runs[1].stderr


IS_CACHED = """
import numpy as np
from daskdeconv.model.compiled import is_cached
from daskdeconv.model.operators.reductions import largest

print(is_cached(largest))
largest(np.ones(3), True)
"""


def test_code_for_another_processor_does_not_count_as_cached(tmp_path):
    def is_cached(**variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | variables
        return subprocess.check_output([sys.executable, "-c", IS_CACHED], env=environment, text=True).strip()

    assert [is_cached(), is_cached(NUMBA_CPU_NAME="generic"), is_cached()] == ["False", "False", "True"]


FIT_AND_DIGEST = """
import hashlib
from daskdeconv import deconvolve_spectrum
from daskdeconv.simulation.spectra import simulate_spectra

fit = deconvolve_spectrum(simulate_spectra(spectra=1, channels=6000, peaks=40, tail=1.5).intensity[0])
print(fit.settings, hashlib.sha256(fit.peak_area.tobytes() + fit.baseline.tobytes()).hexdigest())
"""


def test_every_process_gives_the_same_bits(capsys):
    exec(FIT_AND_DIGEST)  # this process may have compiled the kernels, or loaded others first
    here = capsys.readouterr().out
    for byte in ("1", "165"):
        environment = os.environ | {"MALLOC_PERTURB_": byte}
        assert subprocess.check_output([sys.executable, "-c", FIT_AND_DIGEST], env=environment, text=True) == here
