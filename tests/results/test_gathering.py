import pickle
import shutil
from pathlib import Path

import pytest

import daskdeconv
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.reading import open_result
from daskdeconv.results.gathering import gather_result, with_its_groups
from tests.report.samples import list_of_spectra


@pytest.mark.filterwarnings("error::DeprecationWarning:tests")
def test_the_dataset_of_a_run_carries_its_groups_while_its_store_lasts(stores, settings, tmp_path):
    store = shutil.copytree(stores / "list.zarr", tmp_path / "a.zarr")
    result = daskdeconv.run(list_of_spectra(), store, settings=settings, ion_images=True)
    del result.encoding["source"]
    from_path = Path(daskdeconv.write_report(store, tmp_path / "b.html")).read_text("utf-8")
    assert daskdeconv.write_report(result) == str(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text("utf-8") == from_path
    assert gather_result(pickle.loads(pickle.dumps(result)).copy(deep=True), None).ions is not None
    assert gather_result(result.isel(spectrum=[3, 1]), None).ions.equals(gather_result(store, None).ions[[3, 1]])
    assert gather_result(result.isel(mz=slice(100)), None).ions is None
    result.load()
    shutil.rmtree(store)
    assert gather_result(result, None).ions is None


@pytest.mark.parametrize(("store", "name"), [("lean.zarr", "peaks"), ("table.zarr", "table_height")])
def test_what_a_user_does_to_the_peaks_of_a_run_counts(stores, store, name):
    result = with_its_groups(open_result(stores / store), locate(stores / store))
    assert "peaks" not in gather_result(result, None).fits
    changed = result.assign({name: 2 * result[name]})
    assert gather_result(changed, None).fits[name].equals(changed[name])
