"""The `bncredit` command."""

from bncredit.cli._app import main

__all__ = ["main"]
