"""A scheduler, three workers and an object store, each on a host of its own."""

import os
import re
import signal
from functools import partial

import network
import pytest
import tripwire
from processes import assert_same_store, files, s3_environment, until
from tripwire import Wire

pytestmark = pytest.mark.slow

OUT = "s3://lab/fit.zarr"
FLAGS = ("--k", "2", "--block-size", "60", "--draws", "5")
CHUNK = "/2/theta/c/3/0"
# The kernel of the scheduler's host gives up a silent worker after this long; Dask allows no less.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}


class Site:
    """Whichever worker is about to upload `CHUNK` pauses, the first `pauses` times."""

    def __init__(self, start, hosts, folder, pauses):
        self.network, self.folder, self._start = hosts, folder, start
        self.store = start("object_store", "lab", env=hosts.add_host().environment)
        self._s3 = s3_environment(self.store.address, folder)
        head = hosts.add_host()
        self.scheduler = start("scheduler", env=head.environment | IMPATIENT)
        self.on_head = partial(self._on, head)
        wires = [Wire(f"uploads .*{CHUNK}$", signal.SIGSTOP, "self")] * pauses
        laid = tripwire.environment(wires, folder / "tripped")
        self.workers = {}
        for host in (hosts.add_host() for _ in range(3)):
            self.workers[host] = self._on(host, "returning_worker", self.scheduler.address, **laid)
        for host, worker in self.workers.items():
            assert f"//{host.address}:" in worker.address

    def _on(self, host, *call, **variables):
        return self._start(*call, env=host.environment | self._s3 | variables)

    def fit(self, fitting):
        argv = (*fitting, *FLAGS, "--out", OUT, "--scheduler", self.scheduler.address)
        return self.on_head("command", *map(str, argv))

    def paused_host(self, but=None):
        others = [host for host in self.workers if host != but]
        return until(lambda: [host for host in others if self.workers[host].is_paused])[0]

    def resume(self, host):
        self.workers[host].send(signal.SIGCONT)

    def uploads(self, host):
        return re.findall(rf"^{host.address} PUT /lab/fit.zarr(\S+)", self.store.output, re.M)

    def rejoins(self, host):
        self.workers[host].says(r"Serving at[\s\S]*Serving at")

    def download(self, name):
        self.on_head("download", OUT, str(self.folder / name)).ends()
        return self.folder / name


@pytest.fixture
def site(_no_accounts, start, tmp_path, monkeypatch):
    if reason := network.obstacle():
        pytest.skip(reason)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with network.Network() as hosts:
        yield partial(Site, start, hosts, tmp_path)


def test_a_worker_is_cut_off_and_returns_while_its_task_is_run_again(site, fitting, unbroken):
    site = site(pauses=2)
    run = site.fit(fitting)
    lost = site.paused_host()
    site.network.cut_off(lost)
    site.resume(lost)
    successor = site.paused_host(but=lost)
    assert not any(key.endswith(CHUNK) for key in site.uploads(lost))

    site.network.plug_in(lost)
    until(lambda: any(key.endswith(CHUNK) for key in site.uploads(lost)))
    site.rejoins(lost)
    site.resume(successor)
    run.ends()
    assert any(key.endswith(CHUNK) for key in site.uploads(successor))
    assert all(any("/theta/" in key for key in site.uploads(host)) for host in site.workers)
    assert_same_store(site.download("result"), unbroken(*FLAGS))


def test_an_upload_that_lands_after_the_fit_is_complete(site, fitting, unbroken):
    site = site(pauses=1)
    run = site.fit(fitting)
    lost = site.paused_host()
    site.network.cut_off(lost)
    run.ends()
    before, uploaded = files(site.download("before")), len(site.uploads(lost))

    site.network.plug_in(lost)
    site.resume(lost)
    site.rejoins(lost)
    (late,) = until(lambda: site.uploads(lost)[uploaded:])  # the rest of its task was refused
    assert re.fullmatch(f"/work/.*{CHUNK}", late)
    after = files(site.download("after"))
    assert after.pop(late)
    assert after == before

    assert "Reusing" in site.fit(fitting).ends()
    assert_same_store(site.download("result"), unbroken(*FLAGS))
