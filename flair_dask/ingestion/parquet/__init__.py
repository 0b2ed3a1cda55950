"""Parquet files as sheets and frames."""
