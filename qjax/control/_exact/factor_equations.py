"""Realization factors from their own linear system, with no use of potentials.

The factor c^(f)(n, k) is the total cost of a unit delay of server k in state n. It is 0 at an idle
server (31), and the factors of a state sum to its cost (32). Conditioning on the next completion
ties each factor to those of the neighbouring states (33). There is an unknown for each busy server
in each state, so this sparse LU has up to M times the rows of the Poisson equation's.

References:
    Xia, Chen and Cao (2009), equations (31)–(33).
"""

import numpy as np

from qjax._core import size_limits
from qjax._core.errors import ModelError
from qjax.control import _space
from qjax.control._chain import MOST_RESIDUAL
from qjax.control._model import Network

_INACCURATE = 'Equations (31)–(33) are too ill-conditioned at these rates. Use method="poisson".'


def solve_equations(net: Network, f: np.ndarray) -> np.ndarray:
    """c^(f)(n, k), shape (S, M). By (31), only busy servers have an unknown."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    space, mu, q = net._space, np.asarray(net.rates), _space.leaving(net.routing)
    busy, servers = space.busy, len(q)
    count = int(busy.sum())
    # The widest cut through the states holds about this many unknowns, and fills in completely.
    cut = min(count, count * servers // (net.population + 1)) if servers > 2 else 2
    size_limits.require_room(
        f"equations (31)–(33) for {_space.size(servers, net.population)}",
        'Use method="poisson".',
        numbers=20 * count * int((q > 0).sum()) + 2 * min(count**2, 20 * cut**2),
        work=min(count**3, 10 * cut**3) // 4,
    )
    unknown = np.cumsum(busy).reshape(busy.shape) - 1
    # A self-loop adds the same term to both sides of (33), so it is left out.
    outflow = mu * busy @ q.sum(1)
    entries = [(unknown[busy], unknown[busy], outflow[np.nonzero(busy)[0]])]
    right = np.zeros(count)
    for i, j in np.argwhere(q > 0):
        n, after = space.up[:, i], space.up[:, j]
        rate, own = mu[n, i] * q[i, j], unknown[n, i]
        right[own] += rate * (f[n] - f[after])
        for k in range(servers):
            # Server k keeps the share κ of its perturbation, and takes the rest from server i.
            at = busy[after, k]
            keeps = at & busy[n, k] & (k != i)
            kappa = np.where(keeps, mu[n, k] / np.where(keeps, mu[after, k], 1.0), 0.0)
            entries.append((unknown[n, k][keeps], unknown[after, k][keeps], -(rate * kappa)[keeps]))
            entries.append((own[at], unknown[after, k][at], -(rate * (1 - kappa))[at]))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    # Given (32), the equations (33) of a state sum to an identity. So (32) replaces one of them.
    state = np.nonzero(busy)[0]
    replaced = unknown[np.arange(len(busy)), (mu * busy).argmax(1)]
    kept = ~np.isin(rows, replaced)
    scale = 1 / np.where(outflow > 0, outflow, 1.0)[state]
    right *= scale
    right[replaced] = f
    values = np.concatenate([(values * scale[rows])[kept], np.ones(count)])
    rows = np.concatenate([rows[kept], replaced[state]])
    columns = np.concatenate([columns[kept], np.arange(count)])
    matrix = sparse.csc_array((values, (rows, columns)), shape=(count, count))
    try:
        lu = splu(matrix)
    except RuntimeError:
        raise ModelError(_INACCURATE) from None
    c = lu.solve(right)
    c += lu.solve(right - matrix @ c)
    # A small residual proves little here, so see also what errors of rounding's size would do.
    terms = abs(matrix) @ abs(c) + abs(right)
    miss = abs(right - matrix @ c) + np.finfo(float).eps * terms
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, 4))
    error = max(abs(lu.solve(signs * miss[:, None])).max(), miss.max())
    if not error <= MOST_RESIDUAL * abs(c).max():
        raise ModelError(_INACCURATE)
    factors = np.zeros(busy.shape)
    factors[busy] = c
    return factors
