"""Simulate the response times of a network, customer by customer. It imports nothing of qjax.

Ciw takes minutes for the millions of visits that one percentile needs, so the study runs this Numba
loop, and `with_ciw` checks the loop itself.
"""

import math
from typing import Any

import numba
import numpy as np

_ROOM = 20_000


@numba.njit
def _pick(shares):
    """An index with these probabilities, or −1 with what they lack of 1."""
    u = np.random.random()
    for k in range(len(shares)):
        u -= shares[k]
        if u < 0:
            return k
    return -1


@numba.njit
def _run(time, servers, fcfs, visits, routing, population, rate, limit, events, seed):
    """The class and the time of each job. The last station is where closed customers think.

    Every clock is exponential, so the next event is drawn from the total rates. A station draws at
    its fastest class's rate, and a slower customer finishes only its share of those times.
    """
    np.random.seed(seed)
    think, classes = time.shape[0] - 1, time.shape[1]
    line, size = np.zeros((think + 1, _ROOM), np.int64), np.zeros(think + 1, np.int64)
    kind, left, began = np.zeros(_ROOM, np.int64), np.zeros(_ROOM, np.int64), np.zeros(_ROOM)
    free, held = list(range(_ROOM)), np.zeros(classes, np.int64)
    shortest = np.array([np.where(row > 0, row, np.inf).min() for row in time])
    jobs, done, now = np.zeros((events, 2), np.float32), 0, 0.0
    for r in range(classes):
        for _ in range(population[r]):
            line[think, size[think]] = who = free.pop()
            kind[who] = r
            size[think] += 1
    rates = np.concatenate((np.zeros(think + 1), rate))
    for _ in range(events):
        for i in range(think + 1):
            rates[i] = min(size[i], servers[i]) / shortest[i]
        total = rates.sum()
        now += np.random.exponential(1 / total)
        u, at = np.random.random() * total, 0
        while at < len(rates) - 1 and u >= rates[at]:
            u, at = u - rates[at], at + 1
        if at > think:
            r = at - think - 1
            if held[r] >= limit[r]:
                continue
            who, at = free.pop(), think
            kind[who] = r
            held[r] += 1
        else:
            place = np.random.randint(int(min(size[at], servers[at])) if fcfs[at] else size[at])
            who = line[at, place]
            r = kind[who]
            if np.random.random() * time[at, r] > shortest[at]:
                continue
            size[at] -= 1
            if fcfs[at]:
                for k in range(place, size[at]):
                    line[at, k] = line[at, k + 1]
            else:
                line[at, place] = line[at, size[at]]
        if at == think:
            began[who], at, left[who] = now, -1, 0
        if routing.size:
            at = 0 if at < 0 else _pick(routing[r, at])
            if at == 0 and population[r] and began[who] < now:
                at = -1
        else:
            while left[who] == 0 and at < think - 1:
                at += 1
                left[who] = int(visits[at, r] + np.random.random())
            at, left[who] = (at, left[who] - 1) if left[who] else (-1, 0)
        if at < 0:
            jobs[done, 0], jobs[done, 1] = r, now - began[who]
            done, at = done + 1, think
            if not population[r]:
                free.append(who)
                held[r] -= 1
                continue
        line[at, size[at]] = who
        size[at] += 1
    return jobs[done // 20 : done]


def response_times(model: dict[str, Any], events: int, seed: int = 0) -> list[np.ndarray]:
    """Those of each class, for the arguments of a `bcmp.Network`.

    Every option has an entry for each class or station, routing is by class, jobs enter at the
    first station, and closed classes have think times.
    """
    time = np.vstack([model["service_time"], model["think_time"]])
    jobs = _run(
        time,
        np.append(model["servers"], math.inf),
        np.append(np.array(model["discipline"]) == "fcfs", False),
        np.asarray(model.get("visits", np.ones_like(time)), float),
        np.asarray(model.get("routing", np.zeros((0, 0, 0))), float),
        np.array([count or 0 for count in model["population"]]),
        np.asarray(model["arrival_rate"], float),
        np.array([count or _ROOM for count in model.get("limit", [None] * time.shape[1])]),
        events,
        seed,
    )
    return [jobs[jobs[:, 0] == r, 1] for r in range(time.shape[1])]


def with_ciw(model: dict[str, Any], jobs: int, seed: int = 0) -> np.ndarray:
    """The response times of one open class with routing among FCFS stations, by Ciw."""
    import ciw

    servers = [int(count) for count in model["servers"]]
    arrivals = [ciw.dists.Exponential(model["arrival_rate"][0])] + [None] * (len(servers) - 1)
    network = ciw.create_network(
        arrival_distributions=arrivals,
        service_distributions=[ciw.dists.Exponential(1 / t) for t in model["service_time"][:, 0]],
        number_of_servers=servers,
        routing=model["routing"][0].tolist(),
    )
    ciw.seed(seed)
    run = ciw.Simulation(network)
    run.simulate_until_max_customers(jobs, method="Finish")
    records = (job.data_records for job in run.nodes[-1].all_individuals[jobs // 20 :])
    return np.array([visits[-1].exit_date - visits[0].arrival_date for visits in records])
