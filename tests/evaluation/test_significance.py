import numpy as np
import pytest
from scipy import signal, stats

from stream_volagg.evaluation import christoffersen, diebold_mariano, kupiec


def test_without_lags_it_is_the_paired_t_test():
    first, second = np.random.default_rng(0).normal(size=(2, 60))
    test, expected = diebold_mariano(first, second, lags=0), stats.ttest_rel(first, second)
    assert (test.statistic, test.p_value) == pytest.approx((expected.statistic, expected.pvalue))


def test_the_standard_error_is_newey_and_wests():
    gaps = signal.lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=200))
    centred = gaps - gaps.mean()
    total = sum(
        max(0, 1 - abs(i - j) / 8) * centred[i] * centred[j] for i in range(200) for j in range(200)
    )
    error = diebold_mariano(gaps, np.zeros(200), lags=7).standard_error
    assert error == pytest.approx(np.sqrt(total / 200 / 199))


def test_its_size_holds_under_autocorrelation_where_a_t_test_fails():
    noise = np.random.default_rng(2).standard_t(5, size=(400, 1000))
    series, zero = signal.lfilter([1], [1, -0.7], noise), np.zeros(1000)
    assert 0.02 < np.mean([diebold_mariano(gaps, zero).p_value < 0.05 for gaps in series]) < 0.1
    assert np.mean([diebold_mariano(gaps, zero, lags=0).p_value < 0.05 for gaps in series]) > 0.3


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_it_ignores_units_and_missing_periods(scale):
    first, second = np.random.default_rng(3).normal(size=(2, 100))
    scaled = diebold_mariano(np.append(first, np.nan) * scale, np.append(second, 1) * scale)
    assert scaled.statistic == pytest.approx(diebold_mariano(first, second).statistic)


def test_identical_and_constantly_lower_losses():
    losses = np.arange(20.0)
    assert diebold_mariano(losses, losses).p_value == 1
    assert diebold_mariano(losses, losses + 1).statistic == -np.inf


@pytest.mark.parametrize("count", [0, 3, 12, 500])
def test_kupiec_is_the_binomial_likelihood_ratio(count):
    ratio = 2 * (stats.binom.logpmf(count, 500, count / 500) - stats.binom.logpmf(count, 500, 0.01))
    test = kupiec(np.arange(500) < count)
    assert (test.statistic, test.p_value) == pytest.approx((ratio, stats.chi2.sf(ratio, 1)))


def test_christoffersen_is_the_g_test_of_the_transitions():
    hits = np.random.default_rng(4).random(400) < 0.1
    hits[100:106] = True
    counts = stats.contingency.crosstab(hits[:-1], hits[1:]).count
    expected = stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood")
    assert christoffersen(hits).p_value == pytest.approx(expected.pvalue)
    both = expected.statistic + kupiec(hits, 0.95).statistic
    assert christoffersen(hits, 0.95).p_value == pytest.approx(stats.chi2.sf(both, 2))


@pytest.mark.parametrize("hits", [[False] * 50, [True] * 50, [False] * 49 + [True], [True]])
def test_christoffersen_finds_nothing_where_a_state_is_never_left(hits):
    assert christoffersen(hits).p_value == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: diebold_mariano([1.0] * 20, [1.0] * 21), "one length"),
        (lambda: diebold_mariano([1.0] * 5, [2.0] * 5), "needs 10 periods"),
        (lambda: diebold_mariano([np.inf] * 20, [2.0] * 20), "infinite"),
        (lambda: diebold_mariano([1.0] * 20, [2.0] * 20, lags=20), "lags"),
        (lambda: kupiec([]), "true and false"),
        (lambda: kupiec([0.02, -0.01]), "true and false"),
        (lambda: kupiec([True], 99), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
