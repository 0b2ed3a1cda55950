import sys

from flair_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())
