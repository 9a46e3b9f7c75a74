"""Commands run in this process, which has the kernels loaded already."""

from typer.testing import CliRunner

from bscontrol.cli import build_app


def invoke(command, *words, env=None):
    """An error is raised, where `main` would print it."""
    arguments = [command, *map(str, words)]
    return CliRunner().invoke(build_app((command,)), arguments, env=env, catch_exceptions=False)
