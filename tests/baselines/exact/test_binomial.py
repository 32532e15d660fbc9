import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from chlamydia_baselines.exact.backup.binomial import tail_distance


@given(x=st.integers(1, 20_000), p=st.floats(1e-9, 1 - 1e-9), log_odds=st.floats(1, 45))
def test_cut_tails_are_within_their_bound(x, p, log_odds):
    distance = tail_distance(x * p * (1 - p), log_odds)
    tails = stats.binom.cdf(x * p - distance, x, p) + stats.binom.sf(x * p + distance, x, p)
    assert tails <= 2 * np.exp(-log_odds)
