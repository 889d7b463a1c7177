"""The Pyomo components."""

from . import components as _components
from .data import RiskBlockBase

# `declare_custom_block` creates these classes when the module is imported.
_declared = vars(_components)
CentralDeviationBlock = _declared["CentralDeviationBlock"]
CVaRBlock = _declared["CVaRBlock"]
ExpectedExcessBlock = _declared["ExpectedExcessBlock"]
RiskBlock = _declared["RiskBlock"]
SemideviationBlock = _declared["SemideviationBlock"]
WorstCaseBlock = _declared["WorstCaseBlock"]

__all__ = [
    "CVaRBlock",
    "CentralDeviationBlock",
    "ExpectedExcessBlock",
    "RiskBlock",
    "RiskBlockBase",
    "SemideviationBlock",
    "WorstCaseBlock",
]
