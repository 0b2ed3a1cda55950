"""Reaching a user's cluster: one that adapts, one behind TLS, and one named by a file."""

import logging
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import dask.array as da
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, Security, get_task_stream
from processes import PATIENCE, assert_same_store, until

import flair_dask as fd
from flair_dask.progress.tracking import Progress
from flair_dask.runtime import waves
from flair_dask.runtime.tasks import Runner

BRIEF = ("--k", "1", "--block-size", "360", "--max-rounds", "2", "--draws", "5")


@contextmanager
def threaded_cluster(**options):
    defaults = {"protocol": "tcp://", "n_workers": 1}
    with LocalCluster(
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        **defaults | options,
    ) as cluster:
        yield cluster


def test_an_adaptive_cluster_starts_from_no_workers_and_returns_there_during_the_fit(
    here, fitting, unbroken, out, monkeypatch
):
    finish_round, emptied = Progress.finish_round, []

    def idle(progress, objective, seconds):
        finish_round(progress, objective, seconds)
        emptied.append(until(lambda: not cluster.scheduler.workers))

    reference = unbroken(*BRIEF)
    monkeypatch.setattr(Progress, "finish_round", idle)
    with threaded_cluster(n_workers=0) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=4)
        output = here(*fitting, *BRIEF, "--out", out, "--scheduler", cluster.scheduler_address)
    assert "no workers: waiting" in output
    assert len(emptied) == 2
    assert_same_store(out, reference)


@pytest.mark.slow
def test_a_cluster_is_scaled_to_zero_under_running_tasks(here, fitting, unbroken, out):
    def shrink_and_grow():
        for kind in ("columns", "rows", "finish", "draws"):
            until(lambda kind=kind: done.is_set() or kind in cluster.scheduler.task_prefixes)
            cluster.scale(0)
            until(lambda: not cluster.scheduler.workers and not cluster.workers)
            emptied.append(not done.is_set())
            cluster.scale(2)

    flags, done, emptied = ("--block-size", "20"), threading.Event(), []
    with threaded_cluster(n_workers=2) as cluster:
        (operator := threading.Thread(target=shrink_and_grow)).start()
        try:
            here(*fitting, *flags, "--out", out, "--scheduler", cluster.scheduler_address)
        finally:
            done.set()
            operator.join()
    assert emptied[0]
    assert_same_store(out, unbroken(*flags))


def test_a_task_that_prefers_a_lost_worker_runs_on_a_newcomer():
    preference = ["tcp://127.0.0.1:1"]
    with (
        ThreadPoolExecutor(1) as pool,
        threaded_cluster(n_workers=0) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        result = pool.submit(Runner(client, Progress()).call_on, preference, "svd", max, 0, 1)
        until(lambda: cluster.scheduler.unrunnable)
        cluster.scale(1)
        assert result.result(PATIENCE) == 1


def certificate_flags(security, folder):
    folder.mkdir()
    flags = []
    for name, text in {
        "ca-file": security.tls_ca_file,
        "cert": security.tls_client_cert,
        "key": security.tls_client_key,
    }.items():
        (folder / name).write_text(text)
        flags += [f"--tls-{name}", folder / name]
    return flags


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A TLS cluster's address and scheduler file, flags that it accepts, and a stranger's."""
    folder, security = tmp_path_factory.mktemp("tls"), Security.temporary()
    file = folder / "scheduler.json"
    options = {"scheduler_kwargs": {"scheduler_file": str(file)}}
    with threaded_cluster(protocol="tls://", security=security, **options) as cluster:
        ours = certificate_flags(security, folder / "ours")
        yield cluster, file, ours, certificate_flags(Security.temporary(), folder / "other")


def test_tls_by_flags_by_scheduler_file_and_from_python(here, secured, fitting, unbroken, out):
    cluster, file, flags, _ = secured
    here(*fitting, *BRIEF, "--out", out, "--scheduler", cluster.scheduler_address, *flags)
    assert_same_store(out, unbroken(*BRIEF))
    assert "holds 6 draws" in here("sample", out, "--draws", 6, "--scheduler-file", file, *flags)
    names = (f"distributed.comm.tls.{name}" for name in ("ca-file", "client.cert", "client.key"))
    with dask.config.set(dict(zip(names, map(str, flags[1::2]), strict=True))):
        fd.open_fit(out).sample(7, client=file, progress=False)
    with Client(cluster, set_as_default=False) as client:
        fd.open_fit(out).sample(8, client=client, progress=False)
    assert fd.open_fit(out).posterior.sizes["draw"] == 8


def mistakes(secured, client):
    cluster, file, ours, other = secured
    tls, tcp = cluster.scheduler_address, client.scheduler.address
    return [
        (("--scheduler", tls), "needs certificates"),
        (("--scheduler-file", file), "needs certificates"),
        (("--scheduler", tls, *ours[:2]), "needs certificates"),
        (("--scheduler", tls, *ours[:5], "absent.pem"), "Cannot read the TLS file absent.pem"),
        (("--scheduler", tls, *ours[:4], *other[4:]), "the key must be the certificate's"),
        (("--scheduler", tls, *other), "signed by the --tls-ca-file"),
        (("--scheduler", tls, *ours[:2], *other[2:]), "signed by the --tls-ca-file"),
        (("--scheduler", tls.replace("tls", "tcp")), "with TLS, tls://"),
        (("--scheduler", tcp.replace("tcp", "tls"), *ours), "No Dask scheduler answers"),
        (("--scheduler", tcp, *ours), "is not encrypted"),
        (("--scheduler", "http://127.0.0.1:1"), "not a scheduler's address"),
        (("--scheduler", "tcp://127.0.0.1"), "not a scheduler's address"),
        (("--scheduler-file", "absent.json"), "absent.json does not exist"),
        (("--scheduler-file", ours[1]), "holds no readable address"),
    ]


@pytest.mark.slow
def test_each_mistake_ends_the_command_with_one_message(command, secured, client, fitting, out):
    impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}
    for flags, cause in [*mistakes(secured, client), (secured[2], "go with --scheduler")]:
        output = command(*fitting, "--quiet", "--out", out, *flags, env=impatient).ends(2)
        (message,) = output.splitlines()
        assert cause in message


def test_tls_without_certificates_is_refused_before_any_work(here, secured, fitting, out):
    address = secured[0].scheduler_address
    assert "--tls-cert" in here(*fitting, "--out", out, "--scheduler", address, status=2)
    assert not out.exists()


def test_a_scheduler_file_is_waited_for(here, secured, finished, tmp_path):
    _, written, flags, _ = secured
    file = tmp_path / "later.json"
    (writer := threading.Timer(0.3, shutil.copy, [written, file])).start()
    assert "holds 61" in here("sample", finished, "--draws", 61, "--scheduler-file", file, *flags)
    writer.join()


@pytest.mark.slow
def test_a_dask_array_is_read_only_by_the_default_clients_cluster(client, tmp_path, monkeypatch):
    def is_read_by_tasks(name, given):
        with get_task_stream(given) as stream:
            fd.ingest(counts, tmp_path / name, client=given, progress=False)
        return any(key_split(task["key"]).startswith("ingest") for task in stream.data)

    monkeypatch.setitem(waves.LEAST_SECONDS, "running", 1e-9)
    counts = da.random.default_rng(0).poisson(0.5, (40, 60), chunks=(40, 30))
    with threaded_cluster() as other, Client(other) as default:
        assert is_read_by_tasks("default", default)
        assert not is_read_by_tasks("another", client)
    assert is_read_by_tasks("no default", client)
