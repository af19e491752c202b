"""The structure of a network: its chains, and which stations queue.

A chain is a set of classes that customers switch among. It is closed if it has a population, and
open if its customers arrive and leave. Without class switching, each class is a chain.

A `Chain`, `most_customers` and `settled_at` give plain numbers, which set the sizes of tables. In a
network that takes its counts as values, those are envelopes. `counts_at_hand` gives the values.
"""

import math
from typing import NamedTuple

import numpy as np

from qjax._core.arrays import Values, constant, namespace
from qjax.bcmp._fields import NetworkFields

APPROXIMATE = (
    "Merge classes that behave alike, or approximate the means: give method='linearizer' or "
    "'schweitzer' to solve, or --method to the command."
)


class Chain(NamedTuple):
    """Classes that customers switch among."""

    classes: tuple[int, ...]
    population: int | None
    limit: int | None
    factor: Values | None

    @property
    def closed(self) -> bool:
        return self.population is not None

    @property
    def bound(self) -> int | None:
        """The most customers that the chain can hold, if its structure limits them."""
        return self.population if self.closed else self.limit


def chains_of(net: NetworkFields) -> list[Chain]:
    """The network's chains, in the order of their first classes."""
    chains = []
    for label in range(max(net.chains) + 1):
        classes = tuple(r for r, own in enumerate(net.chains) if own == label)
        counts = [count for r in classes if (count := net.population[r]) is not None]
        chains.append(
            Chain(
                classes,
                population=sum(counts) if counts else None,
                limit=next((net.limit[r] for r in classes if net.limit[r] is not None), None),
                factor=next((f for r in classes if (f := net.arrival_factor[r]) is not None), None),
            )
        )
    return chains


class CountsAtHand(NamedTuple):
    """A network's counts as floats: in NumPy if they are plain, and otherwise perhaps traced."""

    # (R,) and (L,), 0 if open.
    class_population: Values
    population: Values
    # (L,) the population or the limit, and 0 for a chain with neither.
    bound: Values
    # (M,) infinite at a delay station.
    servers: Values
    # The most customers that the network can hold.
    customers: Values | float


def counts_at_hand(net: NetworkFields) -> CountsAtHand:
    """The counts to solve for. An invalid one, which the rules refuse, reads as the least."""

    def read(name: str, least: float) -> Values:
        values = getattr(net._counts, name, None)
        if values is None:
            return np.array([count or 0 for count in getattr(net, name)], float)
        return namespace(values).fmax(constant(values), least)

    member = membership(net)
    by_class, servers, limit = read("population", 0), read("servers", 1), read("limit", 0)
    population = by_class @ member
    bound = population + limit @ member
    return CountsAtHand(
        by_class,
        population,
        bound,
        namespace(servers).where(np.isinf(net.servers), np.inf, servers),
        math.inf if most_customers(net) == math.inf else bound.sum(),
    )


def plain_populations(net: NetworkFields) -> bool:
    """Whether the static populations are those at hand, and not their envelopes."""
    return net._counts is None or net._counts.population is None


def leads(net: NetworkFields) -> Values:
    """(R,): whether the class is its chain's first with customers, or failing that, its first.

    A closed chain counts its jobs where that class enters.
    """
    classes = len(net.chains)
    if len(set(net.chains)) == classes:
        return np.ones(classes, bool)
    population = counts_at_hand(net).class_population
    rank = np.arange(classes) + classes * (population == 0)
    preceded = np.equal.outer(net.chains, net.chains) & (rank < rank[:, None])
    return ~namespace(preceded).any(preceded, 1)


def membership(net: NetworkFields) -> np.ndarray:
    """(classes, chains): 1 where the class belongs to the chain."""
    return np.eye(max(net.chains) + 1)[list(net.chains)]


def closed_classes(net: NetworkFields) -> np.ndarray:
    """(classes,): whether the class belongs to a closed chain."""
    return np.array([chain.closed for chain in chains_of(net)])[list(net.chains)]


def most_customers(net: NetworkFields) -> float:
    """The most customers that the network can hold."""
    return sum(math.inf if chain.bound is None else chain.bound for chain in chains_of(net))


def remedy(net: NetworkFields) -> str:
    """The way out of a network that is too large. The approximations take no rate by state."""
    limits = [r for r, limit in enumerate(net.limit) if limit is not None]
    if limits:
        largest = max(limits, key=lambda r: net.limit[r] or 0)
        return f"Lower {net._class(largest)}.limit, or remove a limit that is hardly ever reached."
    if not any(net.population):
        return "Shorten the longest table, or write inf for a vast number of servers."
    if any(table is not None for table in (*net.rates, *net.arrival_factor)):
        return "Lower the populations, shorten the tables of rates, or merge classes."
    return APPROXIMATE


def impatient(net: NetworkFields) -> bool:
    """Whether waiting customers leave. The network is then one class at one station."""
    return any(patience is not None for patience in net.patience)


def patience(net: NetworkFields) -> Values:
    """That of an `impatient` network's one class."""
    assert net.patience[0] is not None
    return net.patience[0]


def longest_impatient_queue(net: NetworkFields) -> int:
    """How many waiting customers the solver counts if they are impatient, and have no limit."""
    return 16 * net.delay_cutoff


def final_factor(net: NetworkFields) -> Values:
    """(chains,): γ(m) as m grows without end. It is 0 for a chain that cannot grow so."""
    values = [
        0.0 if chain.bound is not None else 1.0 if chain.factor is None else chain.factor[-1]
        for chain in chains_of(net)
    ]
    return namespace(values).asarray(values)


def pure_delays(net: NetworkFields) -> np.ndarray:
    """(stations,): whether customers pass the station without meeting each other."""
    return np.isinf(net.servers) & np.array([table is None for table in net.rates])


def settled_at(net: NetworkFields, station: int) -> int:
    """The number of customers from which the solver holds a queueing station's rate constant."""
    table = net.rates[station]
    servers = net.servers[station]
    most = most_customers(net)
    if servers == math.inf:
        servers = net.delay_cutoff if most == math.inf else most
    return int(min(max(servers, 1 if table is None else len(table)), most + 1))


def total_rates(net: NetworkFields, station: int, present: np.ndarray) -> Values:
    """The paper's α(j) at each j in `present`, all 1 or more."""
    table = net.rates[station]
    busy = np.minimum(present, net.servers[station]).astype(float)
    return busy if table is None else busy * table[np.minimum(present, len(table)) - 1]


def rate_table(net: NetworkFields, present: Values) -> Values:
    """`total_rates` of every station with the servers at hand, for `present` of shape (M, K)."""
    servers = counts_at_hand(net).servers
    xp = namespace(present, servers, net.rates)
    busy = namespace(present, servers).minimum(present, servers[:, None])
    if all(table is None for table in net.rates):
        return busy
    speeds = [
        np.ones(present.shape[1])
        if table is None
        else xp.asarray(table)[namespace(present).minimum(present[i], len(table)) - 1]
        for i, table in enumerate(net.rates)
    ]
    return busy * xp.stack(speeds)
