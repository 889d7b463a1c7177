"""A two-stage program and the sources that it is read from."""

from . import pyomo_forms
from .extensive import Joined, extensive_form
from .launch import under_mpi
from .outline import INTEGRALITY, Box, Outline
from .problem import Problem
from .program import Program, Scenario
from .smps import is_smps
from .splitter import ModelSource

__all__ = [
    "INTEGRALITY",
    "Box",
    "Joined",
    "ModelSource",
    "Outline",
    "Problem",
    "Program",
    "Scenario",
    "extensive_form",
    "is_smps",
    "pyomo_forms",
    "under_mpi",
]
