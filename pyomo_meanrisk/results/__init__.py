"""What a solve returns, and its forms as text, tables and files."""

from .result import Result, Snapshot
from .table import Table

__all__ = ["Result", "Snapshot", "Table"]
