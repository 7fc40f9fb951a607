"""The constants of the stopping rule, which decides how far a search at a stated recall looks.

All three backends and the calibration read them from here. A saved calibration holds only for the rule
that it was fitted under. So any change to these numbers, to the features in `reference/probe_rule.py`, or
to the calibration's queries needs a new `version`. An index with another version is calibrated again
when it is loaded.

The numbers were chosen by measuring recall and speed over many kinds of data and queries. None is
derived from a bound.
"""

from __future__ import annotations

from typing import NamedTuple


class StoppingRule(NamedTuple):
    version: int = 3

    # By inner product, a list is ranked by the product with a row that lies this many standard
    # deviations out from its centre.
    ip_sigmas: float = 3.0

    # The regression that predicts log n_probe is less reliable for a query whose features are far from
    # those of ordinary queries. Their Mahalanobis distance is about 1 for an ordinary query. Past
    # `unusual_from`, each unit of it adds `unusual_slope` to the prediction, up to `most_unusual_margin`.
    unusual_from: float = 1.15
    unusual_slope: float = 0.7
    most_unusual_margin: float = 1.2
    # The calibration sees few queries past `outlier_from`. There each unit, up to `most_outlier_units`,
    # adds `outlier_margin` at a miss rate of 10%, and `outlier_margin_per_decade` more for each tenfold
    # lower rate.
    outlier_from: float = 1.9
    most_outlier_units: float = 2.0
    outlier_margin: float = 1.2
    outlier_margin_per_decade: float = 0.3

    # Queries that crowd on one list err together, so their misses do not average out over a batch. A list
    # is crowded if it is among the first lists of more than `crowd_factor` times its share of the batch,
    # plus `crowd_spare`. The n_probe of its queries grows in proportion, and its log by at most
    # `most_crowd_margin`. By inner product all queries favour the long rows, so there crowding takes no
    # query past the share `ip_crowd_share` of the lists. A call that is too small to show a crowd is taken
    # to be part of one.
    crowd_factor: float = 4.0
    crowd_spare: float = 8.0
    most_crowd_margin: float = 1.3
    ip_crowd_share: float = 0.3

    # A query that wants more than this share of the lists probes them all, and then needs no copies.
    most_probed: float = 0.75
    most_probed_with_copies: float = 0.5

    # A row is nearer to its own centre than to any other. So a neighbour within r of a query lies in a
    # list whose centre is within d + 2r, where d is the distance to the nearest centre. Keys are only
    # estimates, so the square of that is raised by this factor, and by this share of the list's spread.
    early_stop_factor: float = 1.05
    early_stop_spread: float = 0.05

    # A table on principal axes cannot see where a query's tail points. A tail that is over
    # `long_tail_from` times the usual one in its list widens the limit by `long_tail_slope` times the
    # excess, times the centre's tail.
    long_tail_from: float = 2.0
    long_tail_slope: float = 1.5
    # True bounds take over where a query's squared tail is this many times its usual share of the k-th
    # key, or exceeds that key divided by this number. That is so for about one query in a hundred, and the
    # calibration sees little beyond that.
    tail_guard: float = 3.0
    # The tails always get as much room as random noise would need, if that costs under this share of an
    # ordinary k-th key. A dense group of rows needs it even where the calibration finds that most do not.
    cheap_tail_allowance: float = 0.02

    # This share of the allowed misses is set aside for the error of the 8-bit codes and of PCA.
    noise_share: float = 0.15
    # And this share for a first pass on signs, where there is one.
    sign_share: float = 0.15
    # Its margin is calibrated on `sign_lists` lists. A query that probes more has more of its neighbours
    # near its limit, and adds `sign_slope` standard deviations for each factor e.
    sign_lists: float = 16.0
    sign_slope: float = 0.45
    # On a batch of this many queries, chance must not take the misses past `batch_tolerance` times those
    # that were asked for.
    batch_size: int = 1000
    batch_tolerance: float = 1.25

    # As rows are written, some are tried as queries. The margin for drift follows their mean over about
    # `audit_memory` queries, plus `audit_caution` for the noise and the lag of that mean. A single batch
    # raises it until the next build, by what exceeds `audit_sigmas` standard errors.
    audit_memory: int = 256
    audit_caution: float = 0.05
    audit_sigmas: float = 3.0


STOPPING_RULE = StoppingRule()
