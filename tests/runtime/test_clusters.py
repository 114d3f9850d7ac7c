"""Runs on real `dask scheduler` and `dask worker` processes, and on the local cluster."""

import os
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Security, get_task_stream
from distributed.diagnostics.plugin import SchedulerPlugin

from daskdeconv.errors import InputError
from daskdeconv.runtime import cluster as cluster_module
from daskdeconv.runtime import local
from daskdeconv.runtime.errors import BlocksFailedError
from daskdeconv.runtime.options import RunOptions
from tests.runtime.services import DaskCluster, closed_port, markers, wait_until
from tests.runtime.toy import files_of, make_cube, make_job, write

IMPATIENT = {"distributed.comm.timeouts.connect": "0.5s"}


@pytest.fixture
def background():
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit


def test_workers_may_come_late_be_killed_and_be_replaced(cube, target, tmp_path, undisturbed, background, capsys):
    (tmp_path / "delay").write_text("0.3")
    printed = []

    def is_printed(text):
        printed.append(capsys.readouterr().err)
        return text in "".join(printed)

    with DaskCluster(tmp_path) as cluster:
        run = background(write, cube, target, make_job(cube, tmp_path), scheduler_file=cluster.file, progress=True)
        wait_until(lambda: is_printed("no workers yet"))
        assert not target.exists()
        first = cluster.add_worker()
        wait_until(lambda: len(markers(target)) >= 3)
        first.kill()
        wait_until(lambda: is_printed("%), waiting for workers"))
        (tmp_path / "delay").write_text("0")
        cluster.add_worker()
        run.result()
    assert files_of(target) == undisturbed
    assert is_printed(" left")


def test_a_block_that_kills_its_workers_does_not_stop_the_others(cube, target, tmp_path, background):
    def build(learned):
        pixel_map = make_job(cube).build(learned)
        crash = lambda block: os._exit(1) if 100 in block.spectra[:, 0] else pixel_map.function(block)  # noqa: E731
        return type(pixel_map)(crash, pixel_map.outputs, pixel_map.axes)

    with DaskCluster(tmp_path, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0") as cluster:
        run = background(write, cube, target, make_job(cube, build=build), scheduler=cluster.address)
        while not run.done():
            worker = cluster.add_worker()
            wait_until(lambda worker=worker: run.done() or worker.poll() is not None)
        with pytest.raises(BlocksFailedError, match=r"1 of 12 blocks(.|\n)*y 11, x 1 to 10: The workers .* died"):
            run.result()


def test_a_target_that_stops_taking_writes_is_finished_once_repaired(target, tmp_path, background):
    cube = make_cube()
    write(cube, tmp_path / "expected", workers=2)
    (tmp_path / "delay").write_text("0.2")
    run = background(write, cube, target, make_job(cube, tmp_path), workers=1)
    wait_until(lambda: markers(target))
    (target / "status/c").rename(tmp_path / "aside")
    (target / "status/c").touch()
    with pytest.raises(BlocksFailedError, match=r"cannot write(.|\n)*not taking writes(.|\n)*to resume"):
        run.result()
    (target / "status/c").unlink()
    (tmp_path / "aside").rename(target / "status/c")
    write(cube, target, workers=2)
    assert files_of(target) == files_of(tmp_path / "expected")


def test_an_active_client_is_used_and_left_open(shared_cluster, cube, target, undisturbed):
    with Client(shared_cluster.address) as client:
        with get_task_stream() as stream:
            write(cube, target)
        assert client.status == "running"
        wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    written = [task for task in stream.data if task["key"][0].startswith("write-")]
    assert len(written) == 12
    assert max(task["nbytes"] for task in written) < 10_000  # all that goes back to the client
    assert files_of(target) == undisturbed


def test_the_configured_scheduler_is_used_unless_workers_are_asked_for(shared_cluster, cube, tmp_path):
    schedulers = []
    job = make_job(cube, learn=lambda: schedulers.append(Client.current().scheduler.address) or {"threshold": 9})
    with dask.config.set({"scheduler-address": shared_cluster.address}):
        write(cube, tmp_path / "a", job)
        write(cube, tmp_path / "b", job, workers=1)
    assert schedulers[0] == shared_cluster.address != schedulers[1]


def test_another_version_on_the_cluster_is_refused(shared_cluster, cube, target, monkeypatch):
    monkeypatch.setattr(cluster_module, "__version__", "99")
    with pytest.raises(InputError, match=r"The cluster has daskdeconv .* but this process has 99"):
        write(cube, target, scheduler=shared_cluster.address)
    assert not target.exists()


def test_a_target_that_workers_cannot_see_is_refused(shared_cluster, cube):
    with pytest.raises(InputError, match=r"A worker cannot write to memory://only-here.*same files"):
        write(cube, "memory://only-here", scheduler=shared_cluster.address)


def test_a_source_that_workers_cannot_see_is_refused(shared_cluster, cube, target, tmp_path, monkeypatch):
    def read(chunk):
        os.stat("only-here")  # noqa: PTH116
        return chunk

    monkeypatch.chdir(tmp_path)
    (tmp_path / "only-here").touch()
    lazy = cube.copy(data=cube.chunk(y=1).data.map_blocks(read))
    with pytest.raises(InputError, match=r"A worker cannot read the source .*only-here"):
        write(lazy, target, scheduler=shared_cluster.address)
    assert not target.exists()


def test_an_unreachable_scheduler_is_an_error_after_a_bounded_wait(cube, target):
    with closed_port() as port, dask.config.set(IMPATIENT), pytest.raises(InputError, match="Cannot reach a dask"):
        write(cube, target, scheduler=f"tcp://127.0.0.1:{port}")
    assert not target.exists()


@pytest.mark.parametrize("content", [None, "", "{}", "[1]", "not json"])
def test_a_missing_or_broken_scheduler_file_is_not_polled_for_ever(content, cube, target, tmp_path):
    if content is not None:
        (tmp_path / "scheduler.json").write_text(content)
    with dask.config.set(IMPATIENT), pytest.raises(InputError, match="The scheduler file"):
        write(cube, target, scheduler_file=tmp_path / "scheduler.json")


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": 1.5}, {"workers": 2, "scheduler": "a"}, {"scheduler": 1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match="Give"):
        RunOptions(**options)


def test_tls_is_used_where_dask_is_configured_for_it(cube, target, tmp_path, undisturbed):
    keys = Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_ca_file)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    roles = ("client", "scheduler", "worker")
    config = {f"tls.{role}.{part}": str(tmp_path / f"{part}.pem") for role in roles for part in ("cert", "key")}
    config |= {"tls.ca-file": str(tmp_path / "cert.pem"), "require-encryption": True, "default-scheme": "tls"}
    config = {f"distributed.comm.{name}": value for name, value in config.items()}
    variables = {f"DASK_{name.upper().replace('.', '__').replace('-', '_')}": str(config[name]) for name in config}
    with DaskCluster(tmp_path, **variables) as cluster:
        cluster.add_worker()
        assert cluster.address.startswith("tls://")
        with dask.config.set(config):
            write(cube, target, scheduler_file=cluster.file)
            write(cube, tmp_path / "local", workers=1)
    assert files_of(target) == files_of(tmp_path / "local") == undisturbed


def listening(processes):
    connections = [connection for process in processes for connection in process.net_connections()]
    return {connection.laddr for connection in connections if connection.status == psutil.CONN_LISTEN}


def test_a_large_local_cluster_spreads_over_processes_on_loopback_and_leaves_none(target, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "THREADS_PER_PROCESS", 2)
    (tmp_path / "delay").write_text("0.2")
    me, cube = psutil.Process(), make_cube()
    children, ports = set(me.children(recursive=True)), listening([me])
    with local.local_client(3) as client:
        client.wait_for_workers(2)
        assert sorted(client.nthreads().values()) == [1, 2]
        started = set(me.children(recursive=True)) - children
        assert {port.ip for port in listening([me, *started]) - ports} == {"127.0.0.1"}
        assert client.run(os.getenv, "OMP_NUM_THREADS") != dict.fromkeys(client.nthreads())
        with get_task_stream() as stream:
            write(cube, target, make_job(cube, tmp_path))
    assert len({task["worker"] for task in stream.data if task["key"][0].startswith("write-")}) == 2
    wait_until(lambda: not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in started), 10)


@pytest.mark.parametrize(("cores", "gibibytes", "threads"), [(2, 24, 2), (64, 4, 7), (8, 0.4, 1)])
def test_the_local_cluster_fits_the_cores_and_the_memory(cores, gibibytes, threads, monkeypatch):
    monkeypatch.setattr(local, "CPU_COUNT", cores)
    monkeypatch.setattr(local, "MEMORY_LIMIT", int(gibibytes * 2**30))
    assert local.default_threads() == threads


class TaskCounter(SchedulerPlugin):
    most = 0

    def update_graph(self, scheduler, **_):
        type(self).most = max(self.most, len(scheduler.tasks))


def test_work_in_flight_is_bounded(target, monkeypatch):
    monkeypatch.setattr("daskdeconv.cube.planning.SMALLEST_BLOCK", 1)
    monkeypatch.setattr("daskdeconv.cube.planning.USUAL_BLOCK", 400)
    monkeypatch.setattr("daskdeconv.runtime.blocks.tasks.WAVE_TASKS", 10)
    with local.local_client(2) as client:
        client.cluster.scheduler.add_plugin(TaskCounter())
        write(make_cube((100, 1), 100).chunk(y=1), target)
    assert len(list(target.glob("status/c/*"))) == 100
    assert 0 < TaskCounter.most < 40


def test_an_adaptive_cluster_grows_from_nothing(cube, target, tmp_path, undisturbed):
    (tmp_path / "delay").write_text("0.3")
    network = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "2s"}),
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **network) as cluster,
        Client(cluster),
    ):
        # The blocks in hand are well under the target, so only those that wait can make it grow.
        cluster.adapt(maximum=3, interval="100ms", target_duration="2s")
        with get_task_stream() as stream:
            write(cube, target, make_job(cube, tmp_path))
    assert len({task["worker"] for task in stream.data if task["key"][0].startswith("write-")}) > 1
    assert files_of(target) == undisturbed
