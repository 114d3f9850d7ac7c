import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from daskdeconv.cube.sampling import sample_pixels


@pytest.mark.parametrize("run", [1, 8])
@pytest.mark.parametrize("chunks", [(5, 5, -1), (3, 7, 4)])
def test_a_lazy_cube_gives_the_same_sample_from_one_pass_over_its_graph(chunks, run):
    """Optimising takes time for every chunk of the cube, however few of them are read."""
    cube = xr.DataArray(np.random.default_rng(0).random((30, 40, 10)), dims=("y", "x", "mz"))
    passes = []

    def counted(graph, keys, **options):
        passes.append(keys)
        return da.optimize(graph, keys, **options)

    with dask.config.set(array_optimize=counted, scheduler="synchronous"):
        lazy = sample_pixels(2 * cube.chunk(dict(zip(cube.dims, chunks, strict=True))), 64, run=run)
    assert len(passes) == 1
    assert_array_equal(lazy.rows, 2 * cube.values[lazy.pixels["y"], lazy.pixels["x"]])
    assert_array_equal(lazy.rows, sample_pixels(2 * cube, 64, run=run).rows)
