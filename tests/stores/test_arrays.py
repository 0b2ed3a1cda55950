import tempfile

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from zarr.core import codec_pipeline
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from flair_dask.errors import DamageError
from flair_dask.stores.arrays import CheckedStore, Variable, zarr_store
from flair_dask.stores.location import Location


@given(
    st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=3),
    st.sampled_from(["int8", "int32", "float32", "float64"]),
    st.data(),
)
def test_the_direct_path_and_zarr_read_each_others_chunks(axes, dtype, data):
    shape, chunks = zip(*axes, strict=True)
    values = np.random.default_rng(0).integers(-100, 100, shape).astype(dtype)
    selection = data.draw(st.tuples(*(st.slices(size).map(_forward) for size in shape)))
    with tempfile.TemporaryDirectory() as folder:
        ours = Variable("a", tuple("xyz"[: len(shape)]), dtype, "").create(
            Location.of(folder), shape, chunks
        )
        theirs = zarr.open_array(f"{folder}/a")
        ours[...] = np.asfortranarray(values)
        assert_array_equal(theirs[...], values)
        theirs[...] = values = -values
        assert_array_equal(ours[selection], values[selection])
        assert_array_equal(ours[..., 1:], values[..., 1:])
        ours[selection] = values[selection] = 7
        assert_array_equal(theirs[...], values)


@given(st.lists(st.text(), min_size=1, max_size=9), st.integers(1, 4))
def test_they_read_each_others_text_too(names, chunk):
    with tempfile.TemporaryDirectory() as folder:
        ours = Variable("a", ("x",), "str", "").create(Location.of(folder), [len(names)], [chunk])
        theirs = zarr.open_array(f"{folder}/a")
        ours[...] = names
        assert theirs[...].tolist() == names
        theirs.with_config({"write_empty_chunks": True})[...] = np.array(names[::-1], object)
        assert ours[...].tolist() == names[::-1]


def _forward(part):
    return part if (part.step or 1) > 0 else slice(part.stop, part.start)


def test_text_in_any_memory_order_comes_back_as_it_was(tmp_path):
    text = np.array([["a", "b", "c"], ["d", "é", ""]], object).T
    variable = Variable("a", ("x", "y"), "str", "")
    variable.write(Location.of(tmp_path), text)
    assert_array_equal(variable.read(Location.of(tmp_path)), text)


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
@pytest.mark.parametrize("dtype", ["str", "float64"])
def test_a_missing_chunk_is_an_error_in_each_of_zarrs_pipelines(tmp_path, pipeline, dtype):
    if not hasattr(codec_pipeline, pipeline):
        pytest.skip(f"zarr {zarr.__version__} has no {pipeline}")
    with zarr.config.set({"codec_pipeline.path": f"{codec_pipeline.__name__}.{pipeline}"}):
        variable, values = Variable("a", ("x",), dtype, ""), np.arange(4).astype(dtype)
        variable.write(Location.of(tmp_path), values, (2,))
        array, positions = variable.open(Location.of(tmp_path)), np.array([0, 3])
        assert_array_equal(array[positions], values[positions])
        (tmp_path / "a" / "c" / "1").unlink()
        with pytest.raises(DamageError, match="c/1 is missing"):
            array[positions]


def test_the_checked_store_has_no_unchecked_way_to_read(tmp_path):
    location, prototype = Location.of(tmp_path), default_buffer_prototype()
    store = CheckedStore(zarr_store(location, read_only=True), location)
    assert not isinstance(store, zarr.storage.WrapperStore)
    for read in (
        lambda: store.get("c/0", prototype),
        lambda: store.get_partial_values(prototype, [("c/0", None)]),
        lambda: anext(store._get_many([("c/0", prototype, None)])),
    ):
        with pytest.raises(DamageError, match="is missing"):
            sync(read())


def test_a_row_fills_a_block_in_any_store(tmp_path):
    variable = Variable("a", ("row", "column"), "float32", "")
    for group in (Location.of(tmp_path), Location.of(f"memory://{tmp_path.name}")):
        array = variable.create(group, (4, 3), (2, 3))
        array[0:4] = np.arange(3)
        assert array[...].tolist() == [[0, 1, 2]] * 4
        group.remove()
