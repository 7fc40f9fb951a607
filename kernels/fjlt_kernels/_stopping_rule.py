"""The constants that decide how far a search at a stated recall looks.

All three backends and the calibration read them from here. A saved calibration holds only for the rule
that it was fitted under. So any change to these numbers, to `reference/probe_rule.py`, or to the
calibration's queries needs a new `RULE_VERSION`. An index with another version is calibrated again when
it is loaded.

The numbers were chosen by measuring recall and speed over many kinds of data and queries. None is
derived from a bound.
"""

from __future__ import annotations

from typing import NamedTuple

RULE_VERSION = 4


class StoppingRule(NamedTuple):
    """Which lists a query probes. `reference/probe_rule.py` gives the formula."""

    first_rows: int = 300  # that are scanned before the rule is applied
    place_power: float = 1 / 6
    least_centre: float = 1 / 4
    # By inner product, a list is ranked by the product with a row that lies this many standard
    # deviations out from its centre.
    ip_sigmas: float = 3.0
    ip_slope: float = 1 / 4

    # Queries that crowd on one list err together, so their misses do not average out over a batch. A list
    # is crowded if it is among the first lists of more than `crowd_factor` times its share of the batch,
    # plus `crowd_spare`. The reach of its queries grows as the root of that excess, by at most a factor of
    # `most_crowding`. A call that is too small to show a crowd is taken to be part of one.
    crowd_factor: float = 4.0
    crowd_spare: float = 8.0
    most_crowding: float = 2.0


class Margins(NamedTuple):
    """The room that a scan leaves for the errors of its codes, and a calibration for those of its sample."""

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
    audit_caution: float = 0.03
    audit_sigmas: float = 3.0


STOPPING_RULE, MARGINS = StoppingRule(), Margins()
