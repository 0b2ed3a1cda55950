# One image for the scheduler, the workers and the fit. Build from the root of a clone:
#   docker build --file deploy/kubernetes/Dockerfile --tag flair-dask:local .
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /opt/flair-dask/
COPY flair_dask /opt/flair-dask/flair_dask
RUN pip install --no-cache-dir "/opt/flair-dask[s3]" \
    && useradd --create-home --uid 1000 flair

USER 1000
WORKDIR /home/flair
CMD ["flair-dask", "--help"]
