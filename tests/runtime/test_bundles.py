"""Joining blocks into tasks saves the scheduler work, and changes nothing else."""

import heapq

import pytest
from dask.local import get_sync
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st

from flair_dask.progress import Progress
from flair_dask.runtime.tasks import Graph, Runner


def leaf(shared, item):
    return f"{shared}{item}"


def bracketed(first, second):
    """Shows the order of every sum."""
    return f"({first} {second})"


def two_folds(blocks, fan_in):
    graph = Graph("pass")
    first = graph.fold(leaf, "a", range(blocks), bracketed, fan_in=fan_in)
    second = graph.fold(leaf, "b", range(blocks // 2 + 1), bracketed, fan_in=fan_in)
    return graph, [*first, graph.add("solve", lambda *parts: parts, second)]


@given(st.integers(1, 300), st.integers(2, 8), st.integers(1, 40))
def test_sums_keep_their_order_on_any_number_of_threads(blocks, fan_in, threads):
    graph, keys = two_folds(blocks, fan_in)
    expected = get_sync(graph.tasks, keys)
    keys, _ = graph.bundle(threads, keys)
    assert get_sync(graph.tasks, keys) == expected
    assert graph.blocks == sum(name == graph.group() for name, _ in graph.tasks)


@pytest.mark.parametrize("threads", [1, 2, 3, 7, 32, 50, 100, 1000])
@pytest.mark.parametrize("blocks", [17, 100, 256, 683])
def test_equal_blocks_end_as_soon_as_they_would_one_by_one(blocks, threads):
    graph, keys = two_folds(blocks, 8)
    total = graph.blocks
    bundles = graph.bundle(threads, keys)[1]
    free_at = [0] * threads
    for width in sorted(bundles.get(key, 1) for key in graph.tasks if key[0] == graph.group())[
        ::-1
    ]:
        heapq.heapreplace(free_at, free_at[0] + width)
    assert max(free_at) == -(-total // threads)


def test_a_cluster_runs_far_fewer_tasks_and_the_long_ones_first(client):
    graph, keys = two_folds(200, 8)
    expected, before = get_sync(graph.tasks, keys), len(graph.tasks)
    with get_task_stream(client) as stream:
        assert Runner(client, Progress()).compute(graph, keys) == list(expected)
    assert len(stream.data) < before / 3
    blocks = [task for task in stream.data if task["key"][0] == graph.group()]
    is_bundle = [graph.tasks[task["key"]][0].function is not leaf for task in blocks]
    assert all(is_bundle[: len(blocks) // 2])
    assert not all(is_bundle)
