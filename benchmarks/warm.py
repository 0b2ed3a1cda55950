"""Fits on a cluster that is already running: the paper's largest design, and its draws."""

import statistics
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import cloudpickle
import numpy as np
from distributed import Client, get_task_stream

import flair_dask as fd
from benchmarks.common import Row, warm_cluster
from benchmarks.many_workers import many_workers
from flair_dask.fitting.priors.independent import model
from flair_dask.runtime import tasks
from flair_dask.runtime.graph import Graph

N, P, K = 1000, 10_000, 10
WORKERS = 64


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def median_fit(client: Client, *inputs: object, repeat: int = 5, **model: object) -> float:
    def fit() -> None:
        fd.fit(*inputs, **model, draws=0, client=client, progress=False)

    fit()
    return statistics.median(seconds_of(fit) for _ in range(repeat))


def arrays() -> tuple[np.ndarray, np.ndarray]:
    survey = fd.simulate(N, P, progress=False)
    return survey.y.to_numpy() > 0, survey.covariates.to_numpy()


def fit() -> Iterator[Row]:
    with warm_cluster() as client:
        ours = median_fit(client, *arrays(), k=K)
    yield Row("1,000 × 10,000, k = q = 10, arrays to store", f"{ours:.2f} s", "2 s", ours <= 2)


def peer() -> Iterator[Row]:
    from glmpca.glmpca import glmpca

    y, x = arrays()
    with warm_cluster() as client:
        ours = median_fit(client, y, x, k=K)
    # It centres X in place.
    theirs = seconds_of(lambda: glmpca(y.T.astype(float), K, fam="bern", X=x.copy()))
    measured = f"{theirs:.1f} s against {ours:.2f} s: {theirs / ours:.0f}×"
    yield Row("glmpca on the same table", measured, "25×", theirs / ours >= 25)


def rank() -> Iterator[Row]:
    def timed(function: Callable[..., object]) -> Callable[..., object]:
        def wrapper(*arguments: object) -> object:
            began = time.perf_counter()
            result = function(*arguments)
            spent[-1] += time.perf_counter() - began
            return result

        return wrapper

    with warm_cluster() as client:
        given, chosen = (median_fit(client, *arrays(), k=k, repeat=3) for k in (K, None))
        measured = f"{chosen:.2f} s, {chosen / given:.2f}× the fit with k given"
        yield Row("The same fit, choosing k up to 20", measured, "3×", chosen <= 3 * given)
        spent: list[float] = []
        with (
            mock.patch.object(model, "gather_panel", timed(model.gather_panel)),
            mock.patch.object(model, "jic_curve", timed(model.jic_curve)),
        ):
            for p in (P, 25 * P):
                spent.append(0.0)
                survey = fd.simulate(N, p, progress=False)
                fd.fit(survey, draws=0, client=client, progress=False)
    measured = f"{spent[0]:.2f} s at 10,000 species, {spent[1]:.2f} s at 250,000"
    yield Row("Choosing k alone", measured, "3× that fit", max(spent) <= 3 * given)


def workers() -> Iterator[Row]:
    for p, repeat in ((P, 5), (10 * P, 3)):
        survey, taken = fd.simulate(N, p, progress=False), []
        for count in (1, 2):
            with warm_cluster(count) as client:
                taken.append(median_fit(client, survey, k=K, repeat=repeat))
        gain = taken[0] / taken[1]
        measured = f"{taken[0]:.2f} s against {taken[1]:.2f} s: {gain:.2f}×"
        yield Row(f"One worker against two, 1,000 × {p:,}", measured, "1.7×", gain >= 1.7)


def draws(scratch: Path) -> Iterator[Row]:
    survey = fd.simulate(200, 10 * P, progress=False)
    with warm_cluster() as client:
        fitted = fd.fit(survey, k=K, draws=25, out=scratch / "fit", client=client, progress=False)
        taken = seconds_of(lambda: fitted.sample(425, client=client, progress=False))
    rate = 400 * 10 * P * 2 * K / taken / 1e6
    yield Row(
        "400 draws of 100,000 species", f"{rate:.0f} million values a second", "50", rate >= 50
    )


def scheduling() -> Iterator[Row]:
    """This process holds the client and the scheduler alone, so its CPU time is theirs."""
    survey = fd.simulate(256, 65_536, progress=False)
    options, spent = fd.Options(block_size=64, max_rounds=2), Counter[str]()
    compute = tasks.Runner.compute

    def counted(runner: tasks.Runner, graph: Graph, keys: list, **placement: object) -> list:
        blocks, began = graph.blocks, time.process_time()
        results = compute(runner, graph, keys, **placement)
        if graph.name in ("columns", "rows"):
            spent.update(cpu=time.process_time() - began, tasks=len(graph.tasks), blocks=blocks)
        return results

    with (
        many_workers(WORKERS) as client,
        mock.patch.object(tasks.Runner, "compute", counted),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        fitted = fd.fit(survey, k=K, draws=0, options=options, client=client, progress=False)
    cpu, count, blocks = (spent[name] / len(fitted.history) for name in ("cpu", "tasks", "blocks"))
    measured = (
        f"{cpu:.2f} core-s for {blocks:.0f} blocks in {count:.0f} tasks: "
        f"{1e3 * cpu / blocks:.2f} ms a block, {1e3 * cpu / count:.2f} ms a task"
    )
    yield Row(f"Client and scheduler in a round on {WORKERS} workers", measured)


def rounds() -> Iterator[Row]:
    """What one round costs in tasks, bytes and serial time: the basis of the projection."""
    survey = fd.simulate(10_000, 32_768, progress=False)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    compute = tasks.Runner.compute

    def counted(runner: tasks.Runner, graph: Graph, keys: list, **placement: object) -> list:
        began = time.perf_counter()
        with get_task_stream(runner.client) as stream:
            results = compute(runner, graph, keys, **placement)
        steps = [step for task in stream.data for step in task["startstops"]]
        counts[graph.name].update(
            passes=1,
            tasks=len(graph.tasks),
            sent=len(cloudpickle.dumps(graph.tasks)),
            returned=sum(task["nbytes"] for task in stream.data),
            busy=sum(step["stop"] - step["start"] for step in steps if step["action"] == "compute"),
            wall=time.perf_counter() - began,
        )
        return results

    with warm_cluster() as client:
        fd.fit(survey.y[:200, :500], k=K, draws=0, client=client, progress=False)
        with mock.patch.object(tasks.Runner, "compute", counted):
            history = fd.fit(survey, k=K, draws=0, client=client, progress=False).history
    for name in ("columns", "rows"):
        each = {key: value / len(history) for key, value in counts[name].items()}
        measured = (
            f"{each['passes']:.1f} passes, {each['tasks']:.0f} tasks, {each['busy']:.1f} core-s, "
            f"{each['sent'] / 1e6:.1f} MB of graph, {each['returned'] / 1e6:.0f} MB of results"
        )
        yield Row(f"10,000 × 32,768, {name} in a mean round of {len(history)}", measured)
    serial = history.seconds.sum() - counts["columns"]["wall"] - counts["rows"]["wall"]
    yield Row("The client between passes", f"{1e3 * serial / len(history):.0f} ms a round")
    yield from scheduling()
