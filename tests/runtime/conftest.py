import pytest

from daskdeconv.runtime.local import local_client
from tests.runtime.services import DaskCluster, S3Server
from tests.runtime.toy import files_of, make_cube, write


@pytest.fixture(scope="module")
def client():
    """An active client, so that each run need not start a cluster."""
    with local_client(2) as client:
        yield client


@pytest.fixture(scope="session")
def cube():
    return make_cube()


@pytest.fixture(scope="session")
def undisturbed(cube, tmp_path_factory):
    """Every byte of the store that `cube` gives when nothing goes wrong."""
    target = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    write(cube, target, workers=1)
    return files_of(target)


@pytest.fixture
def target(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    """A scheduler with one worker, for tests that harm neither."""
    with DaskCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker()
        yield cluster


@pytest.fixture(scope="session")
def s3_server():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = S3Server()
        yield server
        server.close()


@pytest.fixture
def s3(s3_server):
    yield s3_server
    s3_server.fault, s3_server.faults = None, 0
