"""Two-stage problems in SMPS format."""

from .files import is_smps, locate
from .source import SmpsSource

__all__ = ["SmpsSource", "is_smps", "locate"]
