"""The command line. Every `dask` command imports it, so each command loads the library only when it runs."""

from daskdeconv.cli.program import main

__all__ = ["main"]
