"""Reading part of a file in an object store, without downloading much more than that part."""

from typing import IO

from fsspec.caching import ReadAheadCache, register_cache

from flair_dask.stores.location import Location

LEAST_AHEAD, MOST_AHEAD = 2**16, 2**25


class _GrowingReadAhead(ReadAheadCache):
    """s3fs reads 50 MB ahead of any peek. This adds an eighth of what has been read in a row."""

    name = "flair-dask"
    in_a_row = 0

    def _fetch(self, start: int | None, end: int | None) -> bytes:
        follows = self.start <= (start or 0) <= self.end
        before = self.in_a_row if follows else 0
        self.blocksize = min(max(before // 8, LEAST_AHEAD), MOST_AHEAD)
        data = super()._fetch(start, end)
        self.in_a_row = before + len(data)
        return data


register_cache(_GrowingReadAhead, clobber=True)


def open_remote(location: Location) -> IO[bytes]:
    return location.fs.open(location.url, "rb", cache_type=_GrowingReadAhead.name)
