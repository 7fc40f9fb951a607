"""How far a search of one table looks. The kernels read each budget's `tag`.

A row's *key* estimates its squared distance in the table's coordinates, or minus twice its inner product,
less a margin for the error of that estimate. Its *upper* is the estimate plus the same margin. A row is
rescored if its key is within the query's *limit*. The limit follows from the `rank`-th smallest upper, and
from the k-th true distance once one is known.

A search first scans each query's nearest lists, until they hold `first_rows` rows. That gives it a limit.
A `rank` of 0 skips this step, and leaves the limit to the neighbours that are known already.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fjlt_kernels._stopping_rule import STOPPING_RULE

NO_LIMIT = 2**62


class Bounded(NamedTuple):
    """Keys and uppers are true bounds, and every list that could hold a neighbour is scanned.

    The result is exact, except that a row need only be found if its distance is under `shrink` times the
    k-th. A backend may leave a query unfinished once it has rescored `max_rescored` rows.
    """

    rank: int
    first_rows: int
    shrink: float = 1.0
    max_rescored: int = NO_LIMIT
    tag: str = "bounded"


class Probes(NamedTuple):
    """Which lists each query scans: its `n_probe` nearest, or with a `reach` those of the stopping rule."""

    n_probe: float = 1.0
    reach: float = 0.0
    most_crowding: float = STOPPING_RULE.most_crowding


class Estimated(NamedTuple):
    """The margin is `sigmas` standard deviations of the rounding error. With no `probes`, every list that
    could hold a neighbour is scanned.

    The limit is `sketch_factor` times the rank-th upper, plus an allowance for what principal axes leave
    out. That is `tail_noise` times the query's tail, times the larger of its tail and its nearest centre's.

    The allowance assumes that tails point in unrelated directions, which is a statistical claim. For a
    query with tail a, it may drop only rows whose keys exceed `tail_guard` times a². Below that, a row is
    dropped only by the triangle inequality: a key's root is within (1 ± cosine)·a of the true distance, so
    no row can be among the nearest if its root exceeds that of the rank-th upper by over 2a.

    With `sign_sigmas`, a backend may look first at the signs of the codes, outside each query's first lists.
    It then passes over a block whose rows are all past the limit by so many standard deviations.
    """

    rank: int
    first_rows: int
    sigmas: float
    probes: Probes | None = None
    sketch_factor: float = 1.0
    tail_noise: float = 0.0
    tail_guard: float = 0.0
    max_rescored: int = NO_LIMIT
    sign_sigmas: float | None = None
    tag: str = "estimated"


class Radius(NamedTuple):
    """Every row within this distance, which must be a float32. Keys are true bounds."""

    radius: float
    tag: str = "radius"


Budget = Bounded | Estimated | Radius


def margin_of(budget: Budget, width: int) -> float:
    """The share of the bound on a key's error that is allowed for. Rounding errors point in random
    directions, so their standard deviation is the bound over the root of the width."""
    return min(1.0, budget.sigmas / math.sqrt(width)) if isinstance(budget, Estimated) else 1.0
