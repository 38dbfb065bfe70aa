"""The warning that a record does not suit the model, on innovations of a known law."""

import re
import warnings

import numpy as np
import pytest

from cgfilter.core.kalman.innovations import InnovationCheck
from cgfilter.core.storable import from_tree, to_tree


def white(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def correlated(noise, correlation):
    """A moving average of unit variance with this correlation at lag one."""
    angle = np.arcsin(2 * correlation) / 2
    return np.cos(angle) * noise + np.sin(angle) * np.roll(noise, 1, 0)


def messages(innovations, cuts=()):
    check = InnovationCheck.begin(*innovations.shape[1:])
    times = np.arange(len(innovations), dtype=float)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for piece in zip(np.split(times, cuts), np.split(innovations, cuts), strict=True):
            check = check.after(*piece)
    return [str(warning.message) for warning in caught]


def test_records_of_the_model_seldom_warn():
    assert sum(bool(messages(white(1000, 1, 1, seed=seed))) for seed in range(3000)) <= 3
    assert messages(white(200, 300, 20)) == []


@pytest.mark.parametrize("sign", [1, -1])
def test_a_few_percent_do_not_warn_in_a_long_record(sign):
    slight = sign * 0.04
    assert messages(correlated(white(10**6, 1, 2), slight) * (1 + slight) + slight) == []


@pytest.mark.parametrize("start", [0, 200_000])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda z: 1.4 * z, "larger"),
        (lambda z: 0.7 * z, "smaller"),
        (lambda z: z + 0.35, "one side"),
        (lambda z: z - 0.35, "one side"),
        (lambda z: correlated(z, -0.34), r"cancel.*Observations\(error=\)"),
        (lambda z: correlated(z, 0.34), "alike"),
    ],
)
def test_a_lasting_fault_is_named_once_and_soon(fault, words, start):
    innovations = white(start + 3000, 1, 1)
    innovations[start:] = fault(innovations[start:])
    (message,) = [text for text in messages(innovations) if re.search(words, text)]
    assert start < int(re.search(r"time (\d+)", message)[1]) < start + 1000


@pytest.mark.parametrize("size", [-8, 1e200, np.inf])
def test_a_wild_value_is_named_with_its_place(size):
    innovations = white(500, 2, 3)
    innovations[::3, :, 1] = np.nan
    innovations[[123, 400], 1, 2] = size
    (message,) = messages(innovations)
    assert re.search("at time 123, a value in column 2 of record 1 .* NaN", message)


def test_many_columns_show_a_fault_in_a_short_record():
    assert "errors have been larger" in messages(1.3 * white(10, 1, 200))[0]


def test_cutting_the_record_changes_nothing():
    innovations = 1.5 * correlated(white(900, 2, 2), -0.4) + 0.5
    innovations[white(900, 2, 2, seed=1) > 1] = np.nan
    whole = messages(innovations)
    assert len(whole) >= 3
    assert whole == messages(innovations, range(900)) == messages(innovations, [7, 7, 500])


def test_a_check_is_left_as_it_was_and_can_be_stored():
    piece = np.arange(50.0), white(50, 1, 2)
    check = InnovationCheck.begin(1, 2).after(*piece)
    stored = from_tree(to_tree(check))
    np.testing.assert_equal(tuple(check.after(*piece)), tuple(stored.after(*piece)))
    np.testing.assert_equal(tuple(check), tuple(stored))
