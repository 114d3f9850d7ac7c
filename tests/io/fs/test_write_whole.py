import os
import uuid
from pathlib import Path

import pytest

from daskdeconv import InputError
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.fs.write_whole import written_whole

BAD_NAME = pytest.param("a?" if os.name == "nt" else "a" * 300, "Check its name", id="bad name")


@pytest.fixture(params=["local", "remote"])
def folder(request, tmp_path):
    return locate(tmp_path if request.param == "local" else f"memory://{uuid.uuid4().hex}")


def contents(folder):
    return {Path(path).name: folder.fs.cat_file(path) for path in folder.fs.find(folder.path)}


def write(folder, names, text, *, failure=None):
    with written_whole(*(folder / name for name in names)) as drafts:
        for draft in drafts:
            draft.write_bytes(text)
        if failure:
            raise failure


def test_files_are_replaced_together_and_nothing_else_is_left(folder):
    write(folder, ["a[1].ibd"], b"old")
    write(folder, ["a[1].ibd", "a.xml"], b"new")
    assert contents(folder) == {"a[1].ibd": b"new", "a.xml": b"new"}


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_while_writing_changes_nothing(folder, failure):
    write(folder, ["a"], b"old")
    with pytest.raises(failure):
        write(folder, ["a", "b"], b"new", failure=failure)
    assert contents(folder) == {"a": b"old"}


def test_a_failure_to_place_the_last_file_undoes_the_others(tmp_path):
    folder = locate(tmp_path)
    write(folder, ["a"], b"old")
    with pytest.raises((IsADirectoryError, PermissionError)), written_whole(folder / "a", folder / "b", folder / "c"):
        (tmp_path / "c").mkdir()
    assert contents(folder) == {"a": b"old"}


@pytest.mark.parametrize("spell", [str, Path.as_posix, Path.as_uri, os.path.relpath])
def test_a_draft_lies_beside_its_target(spell, tmp_path, monkeypatch):
    (folder := tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)
    with written_whole(locate(spell(folder / "a.csv"))) as (draft,):
        assert draft.parent == folder
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "a.csv"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes, and links need a privilege")
def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    write(locate(tmp_path), ["link"], b"new")
    assert (tmp_path / "real").read_bytes() == b"new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("name", "cause"), [("missing/a", "does not exist"), ("folder", "is a folder"), BAD_NAME])
def test_a_bad_place_is_refused_before_any_work(tmp_path, name, cause):
    (tmp_path / "folder").mkdir()
    with pytest.raises(InputError, match=cause):
        write(locate(tmp_path), [name], b"", failure=AssertionError)
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]


@pytest.mark.skipif(os.name == "nt", reason="Windows syncs no folders")
def test_the_content_is_synced_before_the_rename_and_the_folder_after(tmp_path, monkeypatch):
    target, synced = tmp_path / "a.csv", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, target.exists())))
    with written_whole(locate(target)) as (draft,):
        draft.write_text("1")
    assert synced == [(target.stat().st_ino, False), (tmp_path.stat().st_ino, True)]
