"""Read problems in the SMPS format.

The format is that of Birge, Dempster, Gassmann, Gunn, King and Wallace (1987), "A standard input
format for multiperiod stochastic linear programs". Gassmann and Kristjánsson (2008), "The SMPS
format explained", illustrate it with its later extensions. A problem has three files:

- the *core* file, a deterministic program in the MPS format (`core`);
- the *time* file, which says where each stage begins (`periods`);
- the *stoch* file, which gives the distribution of the random numbers (`stoch`).

We read a part of the format: a linear objective, and the stoch sections SCENARIOS, INDEP and
BLOCKS. Anything else is refused with its file and line, and is never skipped. Fields are
separated by white space and not by fixed columns, so the names of rows and columns have no spaces.
"""

from .files import is_smps, locate
from .source import SmpsSource

__all__ = ["SmpsSource", "is_smps", "locate"]
