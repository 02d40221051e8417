"""The `skda` command."""

from skda.cli._main import main

__all__ = ["main"]
