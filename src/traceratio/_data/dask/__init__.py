"""Rows that live in Dask. Importing `blocks` or `rows` imports Dask."""
