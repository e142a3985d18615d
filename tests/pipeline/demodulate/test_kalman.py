"""The filter and the smoother against their textbook matrix forms."""

import numpy as np
import pytest

from lzn.pipeline.demodulate.kalman import FILTER, OBSERVATION, predict, smooth, update


def transition(step):
    return np.array([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]])


def plain_filter(prior, times, observations):
    """The mean and covariance before and after each observation."""
    mean, covariance = prior["mean"], prior["covariance"]
    for step, (component, value, variance) in zip(np.diff(times, prepend=times[0]), observations, strict=True):
        moved = transition(step)
        before = mean, covariance = moved @ mean, moved @ covariance @ moved.T + step * np.diag(prior["process_noise"])
        gain = covariance[:, component] / (covariance[component, component] + variance)
        mean, covariance = mean + gain * (value - mean[component]), covariance - np.outer(gain, covariance[component])
        yield before, (mean, covariance)


def example(count):
    random, prior = np.random.default_rng(count), np.zeros(1, FILTER)
    prior[0] = [0.3, -1.0, 0.02], np.diag([0.5, 0.1, 0.01]), [1e-2, 1e-3, 1e-4]
    seen = zip(
        random.integers(2, size=count), random.normal(size=count), 10 ** random.uniform(-3, 2, count), strict=True
    )
    return prior[0], np.cumsum(random.choice([1, 1.25], count)), np.array(list(seen), OBSERVATION)


@pytest.mark.parametrize("count", [1, 2, 41])
def test_the_filter_equals_its_twin(count):
    prior, times, observations = example(count)
    *_, (_, (mean, covariance)) = plain_filter(prior.copy(), times, observations)
    for step, seen in zip(np.diff(times, prepend=times[0]), observations, strict=True):
        predict(prior, step)
        update(prior, seen)
    np.testing.assert_allclose(prior["mean"], mean, atol=1e-10)
    np.testing.assert_allclose(prior["covariance"], covariance, atol=1e-10)


@pytest.mark.parametrize("count", [1, 2, 41])
def test_the_smoother_equals_rauch_tung_and_striebels(count):
    prior, times, observations = example(count)
    before, after = zip(*plain_filter(prior, times, observations), strict=True)
    expected, out = [mean for mean, _ in after], np.empty((count, 3))
    for i in reversed(range(count - 1)):
        gain = after[i][1] @ transition(times[i + 1] - times[i]).T @ np.linalg.inv(before[i + 1][1])
        expected[i] = expected[i] + gain @ (expected[i + 1] - before[i + 1][0])
    smooth(prior, times, observations, out)
    np.testing.assert_allclose(out, expected, atol=1e-8)
