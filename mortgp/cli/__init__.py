"""The `mortgp` command."""

from mortgp.cli.app import main

__all__ = ["main"]
