import tempfile

import numpy as np
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from flair_dask.stores.arrays import Variable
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


def _forward(part):
    return part if (part.step or 1) > 0 else slice(part.stop, part.start)


def test_text_in_any_memory_order_comes_back_as_it_was(tmp_path):
    text = np.array([["a", "b", "c"], ["d", "é", ""]], object).T
    variable = Variable("a", ("x", "y"), "str", "")
    variable.write(Location.of(tmp_path), text)
    assert_array_equal(variable.read(Location.of(tmp_path)), text)
