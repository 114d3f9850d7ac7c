"""The command that compiles ahead."""

import click

from daskdeconv.cli.flags import Command
from daskdeconv.cli.terminal import say
from daskdeconv.errors import InputError


@click.command(cls=Command)
def compile() -> None:
    """Compile the solver now, so that no run waits for it.

    Use it when you build a container image. What is compiled serves this kind of processor, or every kind if
    NUMBA_CPU_NAME=generic is set here and in the runs. NUMBA_CACHE_DIR names the folder that keeps it.
    """
    from daskdeconv.model.fit.ahead import cache_folder
    from daskdeconv.pipeline.warming import compile_kernels

    if cache_folder() is None:
        raise InputError("No folder for the compiled solver is writable. Name one with NUMBA_CACHE_DIR.")
    say("Compiling the solver. This takes a minute or two.", err=True)
    compile_kernels()
    say("The solver is compiled.")
