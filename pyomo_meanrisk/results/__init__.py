"""What a solve returns, and its forms as text, tables and files."""

from .decisions import read_decision, write_solution
from .files import check_writable, replacing, write_text
from .result import Attained, Result, Snapshot, attach, details_of, sign_of
from .table import Report, Table, number, percent

__all__ = [
    "Attained",
    "Report",
    "Result",
    "Snapshot",
    "Table",
    "attach",
    "check_writable",
    "details_of",
    "number",
    "percent",
    "read_decision",
    "replacing",
    "sign_of",
    "write_solution",
    "write_text",
]
