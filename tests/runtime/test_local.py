"""The further worker processes of a local cluster."""

import warnings

import numpy as np
import pytest

from daskdeconv.runtime import local
from tests.runtime.services import wait_until


@pytest.mark.parametrize(
    ("program", "patience", "cause"),
    [
        ("import no_such_module", 60, "ended with the status 1 (ModuleNotFoundError"),
        ("import time; time.sleep(60)", 0.05, "has not joined"),
    ],
)
def test_a_worker_that_does_not_serve_is_one_warning(program, patience, cause, monkeypatch):
    monkeypatch.setattr(local, "THREADS_PER_PROCESS", 1)
    monkeypatch.setattr(local, "_WORKER", program)
    monkeypatch.setattr(local, "JOIN_SECONDS", patience)

    def said():
        return [str(each.message) for each in caught if each.category is RuntimeWarning]

    with warnings.catch_warnings(record=True, action="always") as caught, local.local_client(2) as client:
        wait_until(said)
        assert client.submit(abs, -1).result() == 1
    [message] = said()
    assert cause in message


def test_a_further_worker_joins_and_ends_without_a_word(monkeypatch, recwarn):
    monkeypatch.setattr(local, "THREADS_PER_PROCESS", 1)
    with local.local_client(2) as client:
        client.wait_for_workers(2, timeout=local.JOIN_SECONDS)
        assert len([name for name in client.cluster.scheduler.aliases if str(name).startswith("local-")]) == 1
        assert list(client.run(np.sum, [1, 2]).values()) == [3, 3]
    assert not [each for each in recwarn if each.category is RuntimeWarning]
