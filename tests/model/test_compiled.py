"""The cache of the kernels must notice every file whose constants they freeze."""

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
