import numpy as np
import pytest

import femvisco as fv
from femvisco.learn.data import Dataset, split
from femvisco.learn.histories import random_histories
from femvisco.learn.scores import (
    data_error,
    law_error,
    memoryless_error,
    norms,
    paper_error,
    whitening_matrix,
    worst_error,
)

from support import MATERIALS


def numbered(first, count):
    values = np.arange(first, first + count, dtype=float)[:, None, None] * np.ones((1, 2, 1))
    return Dataset(np.array([0.0, 1.0]), values, values, values)


@pytest.mark.parametrize(
    ("total", "sizes"),
    [(4, [4, 0, 0]), (5, [3, 1, 1]), (250, [200, 25, 25]), (500, [400, 50, 50]), (624, [500, 62, 62])],
)
def test_every_history_is_in_exactly_one_part(total, sizes):
    parts = split([numbered(0, 1), numbered(1, total - 1)], seed=0)
    numbers = [[x for data in part for x in data.strain[:, 0, 0]] for part in vars(parts).values()]
    assert list(map(len, numbers)) == sizes
    assert sorted(x for part in numbers for x in part) == list(range(total))


def test_the_norm_is_an_integral_in_time_also_on_uneven_steps():
    t = np.linspace(0, 1, 400) ** 3
    assert norms(t, t[None, :, None]) == pytest.approx(np.sqrt(1 / 3), rel=1e-4)


def test_a_law_that_is_a_tenth_too_stiff_has_that_error():
    data = fv.dataset(fv.KelvinVoigt(2.0, 0.5), count=3, step=0.1)
    assert law_error(fv.KelvinVoigt(2.2, 0.55), [data]) == pytest.approx(0.1)
    assert memoryless_error([data], [data]) < 1e-12


@pytest.mark.parametrize(("card", "error"), [("two-phase", 0.001), ("strong-memory", 0.32)])
def test_only_the_strong_memory_laminate_defeats_a_straight_line(card, error):
    data = fv.dataset(fv.homogenize(MATERIALS / f"{card}.toml"), count=100, step=0.02)
    assert memoryless_error([data], [data]) == pytest.approx(error, rel=0.15)


def test_histories_start_from_rest_and_do_not_depend_on_the_step():
    t = np.linspace(0, 4, 8001)
    strain, rate = random_histories(t, range(20), components=1, rate=2.0, seed=3)
    coarse, _ = random_histories(t[::100], [7], components=1, rate=2.0, seed=3)
    assert not strain[:, 0].any()
    assert coarse[0] == pytest.approx(strain[7, ::100])
    assert np.trapezoid(rate, t, axis=1) == pytest.approx(strain[:, -1], abs=2e-3)
    assert np.trapezoid(np.abs(rate), t, axis=1) == pytest.approx(2.0 * 4, rel=1e-3)


def test_neither_a_stiff_direction_nor_a_large_amplitude_hides_an_error():
    t = np.linspace(0, 1, 200)
    strain, rate = random_histories(t, range(8), components=6, rate=1.0, seed=0)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    true, slack = (strain @ (axes * [1e4, 1e4, 1e4, 1e4, 1e4, soft]) @ axes.T for soft in (1.0, 0.5))
    data = [Dataset(t, strain, rate, true)]
    assert paper_error(data, [slack]) < 1e-4 and data_error(data, [slack], whitening_matrix(data)) > 0.5

    decay = np.geomspace(1, 0.1, 200)[:, None]
    assert worst_error(decay + 0.01, decay) > 0.07  # a hundredth of the peak
    assert worst_error(1.02 * decay, decay) == pytest.approx(0.02)


def test_a_direction_with_noise_alone_is_not_magnified():
    t = np.linspace(0, 1, 500)
    stress = np.outer(np.sin(5 * t), np.eye(6)[0]) + 1e-3 * np.random.default_rng(0).normal(size=(500, 6))
    assert whitening_matrix([Dataset(t, *[stress[None]] * 3)]) == pytest.approx(np.eye(6))
