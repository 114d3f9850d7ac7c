import ast
import inspect
import pydoc
import subprocess
import sys

import pytest
import xarray as xr

import daskdeconv
import daskdeconv.xarray
from tests.pipeline.slides import make_slide


def test_methods_give_what_the_functions_give():
    cube = make_slide()
    result = cube.deconv.deconvolve(snr=6)
    xr.testing.assert_identical(result, daskdeconv.deconvolve(cube, snr=6))
    xr.testing.assert_identical(cube.deconv.whittaker(10), daskdeconv.whittaker(cube, 10))
    assert len(result.deconv.peak_table()) == result["n_peaks"].sum()


@pytest.mark.parametrize("owner", [xr.DataArray(), xr.Dataset()])
def test_methods_are_documented_as_the_functions(owner):
    for name in dir(owner.deconv):
        method, function = getattr(owner.deconv, name), getattr(daskdeconv, name)
        assert method.__doc__ == function.__doc__
        assert list(inspect.signature(method).parameters) == list(inspect.signature(function).parameters)[1:]


def test_a_method_of_the_other_kind_is_explained():
    with pytest.raises(AttributeError, match="It has: export, peak_table"):
        xr.Dataset().deconv.deconvolve()


def test_the_import_alone_adds_it_and_loads_no_solver():
    code = "import sys, xarray, daskdeconv.xarray; xarray.DataArray().deconv; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_methods_are_written_in_their_classes():
    """Where editors and the manual look for them."""
    classes = [node for node in ast.parse(inspect.getsource(daskdeconv.xarray)).body if isinstance(node, ast.ClassDef)]
    written = {
        kind.name: [node.targets[0].id for node in kind.body if isinstance(node, ast.Assign)] for kind in classes
    }
    assert written["CubeAccessor"] == dir(xr.DataArray().deconv)
    assert written["ResultAccessor"] == dir(xr.Dataset().deconv)
    assert "deconvolve(self, /" in pydoc.render_doc(daskdeconv.xarray.CubeAccessor, renderer=pydoc.plaintext)
