import ntpath
import pickle
import zipfile
from types import SimpleNamespace

import pytest

from daskdeconv import InputError
from daskdeconv.io.fs import locations
from daskdeconv.io.fs.locations import locate, redact


@pytest.mark.parametrize("spelling", ["a.imzML", "./a.imzML", "sub/../a.imzML", "file://a.imzML"])
def test_paths_become_absolute(spelling, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    location = pickle.loads(pickle.dumps(locate(spelling, {"anon": True})))
    assert location.path == location.url == str(location) == (tmp_path / "a.imzML").as_posix()
    assert (location.stem, location.suffix, location.storage_options) == ("a", ".imzml", None)


@pytest.mark.parametrize(
    ("url", "sibling"),
    [
        ("s3://lab/day/a.imzML", "s3://lab/day/a.ibd"),
        ("memory://day/a.imzML", "memory://day/a.ibd"),
        ("simplecache::memory://day/a.imzML", "simplecache::memory://day/a.ibd"),
        ("http://127.0.0.1/day/a.imzML?sig=x/y", "http://127.0.0.1/day/a.ibd?sig=x/y"),
    ],
)
def test_siblings_keep_the_rest_of_the_url(url, sibling):
    assert (locate(url).parent / "a.ibd").url == sibling


@pytest.mark.parametrize("root", ["D:", "\\\\server\\share"])
def test_a_path_that_windows_gives_is_split_at_its_backslashes(root, monkeypatch):
    here = locate(".")
    monkeypatch.setattr(locations, "os", SimpleNamespace(path=ntpath, sep="\\"))
    file = here.at(f"{root}\\day 1\\a.csv")
    root = root.replace("\\", "/")
    assert (file.name, (file.parent / "b").path, file.parent.parent.path) == ("a.csv", f"{root}/day 1/b", f"{root}/")


def test_an_archive_is_found_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile("data.zip", "w") as archive:
        archive.writestr("a.txt", "content")
    location = locate("zip://a.txt::data.zip")
    monkeypatch.chdir("/")
    again = locate(location.url)
    assert again.fs.cat_file(again.path) == b"content"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at ftp://me:hunter2@127.0.0.1/a", "at ftp://127.0.0.1/a"),
        ("s3://id:ab/c+d@lab/a", "s3://lab/a"),
        ("ftp://me:p@ss@127.0.0.1/a", "ftp://127.0.0.1/a"),
        ("'https://127.0.0.1/a?X-Amz-Signature=abc&b=1' failed", "'https://127.0.0.1/a' failed"),
        ("s3://lab/me@work/spot?.txt", "s3://lab/me@work/spot?.txt"),
        ("the key AKIA1 is wrong in eu-west-1", "the key *** is wrong in eu-west-1"),
    ],
)
def test_credentials_are_redacted(text, shown):
    assert redact(text, {"client_kwargs": {"aws_access_key_id": "AKIA1", "region_name": "eu-west-1"}}) == shown


def test_failures_name_the_cause_but_no_secret():
    location = locate("s3://lab/a", {"key": "AKIA1", "secret": "hunter2"})
    with pytest.raises(InputError, match=r"s3://lab/a \(PermissionError: \*\*\* denied\)"), location.reading():
        raise PermissionError("hunter2 denied")
    assert "hunter2" not in repr(location)


@pytest.mark.parametrize("bad", ["", 3, "nosuch://a"])
def test_bad_locations_are_refused(bad):
    with pytest.raises(InputError):
        locate(bad)
