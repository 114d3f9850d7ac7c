import inspect
import logging
import re
import signal
import subprocess
import sys
import time
import warnings
import weakref
from pathlib import Path

import pytest
from click.testing import CliRunner

import daskdeconv
from daskdeconv.cli import main
from daskdeconv.exports import exporting

HEAVY = {"numba", "dask", "numpy", "xarray", "matplotlib", "fsspec", "rich"}


@pytest.fixture(autouse=True)
def hearing_ctrl_c():
    """A shell has its background jobs ignore it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    return set(output.splitlines()[-1].split())


def test_dask_pays_only_for_click():
    assert not modules_after("import daskdeconv.cli") & {*HEAVY, "pydantic"}


def test_help_imports_nothing_heavy():
    code = "from daskdeconv.cli import main\nfor words in [[], *([name] for name in main.list_commands(None))]:\n"
    assert not modules_after(code + "    main([*words, '--help'], standalone_mode=False)") & HEAVY


@pytest.mark.parametrize("start", [["-m", "daskdeconv"], ["-m", "dask", "deconv"]])
def test_each_way_of_starting_has_the_same_errors(start, tmp_path):
    command = [sys.executable, *start, "run", tmp_path / "a.imzML", tmp_path / "a.zarr", "--snr", "-1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("Error: snr cannot be -1.")


@pytest.mark.parametrize("name", ["run", "convert", "info", "preview"])
def test_every_reader_option_has_a_flag(name):
    flags = {parameter.name for parameter in main.get_command(None, name).params}
    assert flags >= inspect.signature(daskdeconv.open_cube).parameters.keys() - {"source"}


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    commands = [main, *(main.get_command(None, name) for name in main.list_commands(None))]
    spellings = [(option.secondary_opts or option.opts)[0] for command in commands for option in command.params]
    assert [flag for flag in spellings if flag.startswith("--") and f"`{flag}" not in manual] == []


def test_a_misspelt_command_gets_a_suggestion(cli):
    assert "Did you mean 'export'?" in cli("exprot", code=2).stderr


def exporting_does(monkeypatch, action):
    monkeypatch.setattr(exporting, "export", lambda *_, **__: action())


def raising(error):
    def action():
        raise error

    return action


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (raising(OSError(28, "No space left on device")), "No space left on device. Check the disk"),
        (raising(MemoryError()), "Free some memory"),
        (raising(KeyError("a")), "put --traceback after 'daskdeconv'"),
        (lambda: signal.raise_signal(signal.SIGINT), "Stopped"),
        (lambda: signal.raise_signal(signal.SIGTERM), "Stopped"),
    ],
)
def test_other_failures_exit_with_1_and_one_line(cli, monkeypatch, action, message):
    exporting_does(monkeypatch, action)
    handler = signal.getsignal(signal.SIGTERM)
    (line,) = cli("export", "a", "b", code=1).stderr.splitlines()
    assert message in line
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_traceback_can_be_asked_for(cli, monkeypatch):
    exporting_does(monkeypatch, raising(KeyError("a")))
    with pytest.raises(KeyError):
        cli("--traceback", "export", "a", "b")


def test_a_traceback_has_the_hidden_causes_but_not_their_secrets(cli, monkeypatch):
    def action():
        try:
            raise OSError("denied to " + "/".join(secrets))
        except OSError:
            raise daskdeconv.InputError("Cannot read it.") from None

    secrets = ["12345", "hunter 2"]
    exporting_does(monkeypatch, action)
    words = ["--traceback", "export", "ftp://me:hunter%202@127.0.0.1/a", "b", "--storage-option", "secret=12345"]
    outcome = CliRunner().invoke(main, words, catch_exceptions=False)
    assert outcome.exit_code == 1
    assert "OSError: denied to ***/***\n" in outcome.stderr
    assert outcome.stderr.endswith("InputError: Cannot read it.\n")


def test_errors_and_warnings_hold_no_secrets_or_control_codes(cli, monkeypatch):
    def action():
        warnings.warn("[bold]\x1b]0;title\x07 12345", stacklevel=1)
        raise OSError("denied to 12345 at ftp://me:hunter2@host/a")

    exporting_does(monkeypatch, action)
    warning, error = cli("export", "a", "b", "--storage-option", "secret=12345", code=1).stderr.splitlines()
    assert warning == r"Warning: [bold]\x1b]0;title\x07 ***"
    assert "denied to *** at ftp://host/a" in error


def test_storage_options_are_text_or_json(cli, monkeypatch):
    seen = {}
    monkeypatch.setattr(exporting, "export", lambda *_, storage_options, **__: seen.update(storage_options))
    pairs = ["anon=False", "port=22", "key=007", "secret=1e3", 'client_kwargs={"a": null}', "url=a=b"]
    cli("export", "a", "b", *(f"--storage-option={pair}" for pair in pairs))
    assert seen == {
        "anon": False,
        "port": 22,
        "key": "007",
        "secret": "1e3",
        "client_kwargs": {"a": None},
        "url": "a=b",
    }
    for wrong in ("hunter2", "options={hunter2"):
        assert "hunter2" not in cli("export", "a", "b", "--storage-option", wrong, code=2).stderr


def interrupt():
    signal.raise_signal(signal.SIGINT)


def turned_into_another_error():
    try:
        interrupt()
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


def dropped_by_a_finaliser():
    weakref.finalize(set(), interrupt)
    for _ in range(6000):
        time.sleep(0.01)


def sent_twice_at_once():
    try:
        interrupt()
    finally:
        signal.raise_signal(signal.SIGTERM)


def complained_of():
    try:
        interrupt()
    finally:
        logging.getLogger("distributed").exception("Stream is closed")
        warnings.warn("never awaited", stacklevel=1)


@pytest.mark.parametrize(
    "action", [turned_into_another_error, dropped_by_a_finaliser, sent_twice_at_once, complained_of]
)
def test_ctrl_c_is_one_line_whatever_a_library_makes_of_it(cli, monkeypatch, caplog, action):
    exporting_does(monkeypatch, action)
    assert cli("export", "a", "b", code=1).stderr == "Stopped. Run the same command again to go on.\n"
    assert not caplog.records
    assert logging.getLogger().isEnabledFor(logging.ERROR)


INTERRUPTED_IMPORT = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
module = sys.argv.pop(1)
sys.addaudithook(lambda event, args: event == "import" and args[0] == module and signal.raise_signal(signal.SIGINT))
runpy.run_module("daskdeconv", run_name="__main__")
"""


@pytest.mark.parametrize("module", ["click.core", "pydantic_core", "fsspec.spec"])
def test_ctrl_c_amid_an_import_is_one_line(module, tmp_path):
    command = [sys.executable, "-c", INTERRUPTED_IMPORT, module, "run", tmp_path / "a.imzML", tmp_path / "a.zarr"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert re.fullmatch(r"Stopped\..*\n", done.stderr)


@pytest.mark.parametrize(
    ("line", "shown"),
    [("export", []), ("-v export", ["stage"]), ("export -v", ["stage"]), ("-v export -v", ["stage", "block"])],
)
def test_the_log_is_shown_on_request_without_secrets(cli, monkeypatch, line, shown):
    def action():
        logging.getLogger("daskdeconv.exports").info("12345 stage")
        logging.getLogger("daskdeconv.exports").debug("12345 block")

    exporting_does(monkeypatch, action)
    log = cli(*line.split(), "a", "b", "--storage-option", "secret=12345").stderr.splitlines()
    assert [entry.split(maxsplit=1)[1] for entry in log] == [f"daskdeconv.exports: *** {word}" for word in shown]
    assert not logging.getLogger("daskdeconv").handlers
