"""A two-stage program and the sources that it is read from."""

from . import pyomo_forms
from .creator import CreatorSource
from .excess import expected_excess_creator, reweigh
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
    "CreatorSource",
    "Joined",
    "ModelSource",
    "Outline",
    "Problem",
    "Program",
    "Scenario",
    "expected_excess_creator",
    "extensive_form",
    "is_smps",
    "pyomo_forms",
    "reweigh",
    "under_mpi",
]
