import pytest
from click.testing import CliRunner

from daskdeconv.cli import main
from daskdeconv.runtime.local import local_client
from tests.report.samples import write_tissue


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in a folder with tissue.imzML, and checks its exit code."""
    monkeypatch.chdir(tmp_path)
    write_tissue(tmp_path / "tissue.imzML")

    def invoke(*words, code=0):
        outcome = CliRunner().invoke(main, list(map(str, words)), prog_name="daskdeconv", catch_exceptions=False)
        assert outcome.exit_code == code, outcome.output
        assert "Traceback" not in outcome.output
        return outcome

    return invoke


@pytest.fixture(scope="module")
def client():
    """An active client, so that each run need not start a cluster."""
    with local_client(2) as client:
        yield client
