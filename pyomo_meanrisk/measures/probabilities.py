"""The one rule for what counts as a probability distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common import Floats, InputError, logger

_WARN_BEYOND = 0.001
_REFUSE_BEYOND = 0.02
_ROUNDING = 1e-12


def normalize(values: Any, scenarios: Sequence[Any] | None = None) -> Floats:
    """Check probabilities, and rescale those that miss 1 by rounding.

    >>> normalize([0.3333, 0.3333, 0.3333]).sum().item()
    1.0
    """
    try:
        probabilities = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Probabilities must be numbers: {error}.") from None
    if probabilities.ndim != 1 or not probabilities.size:
        raise InputError("There must be at least one scenario, with one probability each.")
    for j in np.flatnonzero(~np.isfinite(probabilities) | (probabilities < 0)).tolist():
        value = probabilities[j]
        fault = f"negative ({value:g})" if value < 0 else "NaN" if np.isnan(value) else "infinite"
        name = j if scenarios is None else scenarios[j]
        raise InputError(f"The probability of scenario {name!r} is {fault}.")
    total = probabilities.sum()
    if abs(total - 1) > _REFUSE_BEYOND + _ROUNDING:
        raise InputError(
            f"The probabilities sum to {total:.6g}, not to 1. Only rounding, up to 2%, is rescaled."
        )
    if abs(total - 1) > _WARN_BEYOND + _ROUNDING:
        logger.warning("The probabilities sum to %.6g and were rescaled to sum to 1.", total)
    return probabilities / total
