"""Stations that follow Gunther's Universal Scalability Law.

With j customers present, the total speed is j / (1 + σ(j − 1) + κj(j − 1)). The contention σ is the
share of the work that cannot run side by side. The coherency κ is what each pair of customers
costs, and makes the speed fall past a peak. Such a station is one server with that table of rates.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qjax._core import key_paths, size_limits
from qjax._core.arrays import Values, namespace
from qjax._core.counts import Count
from qjax._core.errors import ModelError
from qjax.files._parameters import Parameters

KEYS = ("contention", "coherency")
# Tables have a length from a few classes, so that a new population seldom compiles again.
_SHORTEST = 1024


def follows_law(station: Mapping[str, Any]) -> bool:
    """Whether a station's table has either key."""
    return any(key in station for key in KEYS)


def declare(name: str, station: Mapping[str, Any], parameters: Parameters) -> None:
    """Declare both numbers. The one that a file leaves out is 0."""
    parameters.array(f"law {name}", len(KEYS))
    for k, key in enumerate(KEYS):
        place, value = ("stations", name, key), station.get(key, 0.0)
        parameters.number(place, value, f"law {name}", [k], listed=key in station)


def rates(
    name: str, arrays: Mapping[str, Values], bounds: Sequence[int | Count | None]
) -> Values | None:
    """The station's table, or None if it does not follow the law.

    `bounds` has the population or the limit of each chain, or None if it has neither.
    """
    if (law := arrays.get(f"law {name}")) is None:
        return None
    most = sum(math.inf if n is None else n.most if isinstance(n, Count) else n for n in bounds)
    if most == math.inf:
        raise ModelError(
            f"{key_paths.join('stations', name)} has a contention or a coherency, so its speed "
            "never settles, and open customers could pile up there for ever. Give each open class "
            "a limit."
        )
    length = max(_SHORTEST, 1 << int(most).bit_length())
    size_limits.require_room(
        f"a table of rates for {most:,} customers", "Lower their number.", 8 * length
    )
    present = namespace(law).arange(1.0, length + 1)
    speeds = present / (1 + law[0] * (present - 1) + law[1] * present * (present - 1))
    return namespace(law).where((law >= 0).all(), speeds, np.nan)
