"""The cases of the claims: seeded networks of chosen kinds, or a user's own."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qjax import bcmp

from . import _networks
from ._case import Case

# The derivatives of `solve` are slow to compile, and other kinds reach the same rules.
_ONLY_LISTED = (_networks.switching, _networks.open, _networks.one_class, _networks.few_customers)
_CURVED = (_networks.closed, _networks.open)


# Claims share a case, and with it its list of states and its gradients.
@functools.lru_cache(maxsize=64)
def _seeded(kind: Callable[..., Any], seed: int, number: int) -> Case:
    name = kind.__name__.replace("_", "-")
    key = [seed, number, zlib.crc32(name.encode())]
    return Case.built(
        lambda make: kind(np.random.default_rng(key), make),
        f"the {name} network {number}",
        solver=kind not in _ONLY_LISTED,
        order=2 if kind in _CURVED else 1,
    )


def of_kinds(*kinds: Callable[..., Any]) -> Callable[[int, bool], list[Case]]:
    """A claim's `cases`: one network of each kind, or eight in a thorough run."""

    def cases(seed: int, thorough: bool) -> list[Case]:
        numbers = range(1, 9 if thorough else 2)
        return [_seeded(kind, seed, number) for number in numbers for kind in kinds]

    return cases


cases = of_kinds(*_networks.KINDS)
second_order_cases = of_kinds(*_CURVED)


def case_of(net: bcmp.Network) -> Case:
    """The case of a user's own network, whose stored inputs are all that the oracle can have."""
    return Case(net, vars(jax.tree.map(np.asarray, net)), "this model", order=2)
