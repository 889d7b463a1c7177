"""What a solve returns, and its forms as text, tables and files."""

from .decisions import read_decision, write_solution
from .files import check_writable, replacing, write_text
from .result import Result, Snapshot
from .table import Report, Table, number, percent

__all__ = [
    "Report",
    "Result",
    "Snapshot",
    "Table",
    "check_writable",
    "number",
    "percent",
    "read_decision",
    "replacing",
    "write_solution",
    "write_text",
]
