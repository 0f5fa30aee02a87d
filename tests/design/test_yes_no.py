import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayescov.design.formulas import parse_mean
from bayescov.design.yes_no import read_yes_no
from bayescov.errors import DataError


def read(values, left="y"):
    data = pd.DataFrame({"y": values})
    return read_yes_no(parse_mean(f"{left} ~ 1")[0], data), data


@pytest.mark.parametrize(
    ("values", "yes"),
    [
        ([1, 0, np.nan], 1),
        ([True, False, None], True),
        (pd.array([True, False, None], dtype="boolean"), True),
        (["Yes", "no", None], "Yes"),
        (pd.array(["Y", "N", None], dtype="string"), "Y"),
        (pd.Categorical(["ill", "well", None], ["well", "ill"]), "ill"),
        (pd.Categorical(["b", "c", None], ["c", "unused", "b"]), "b"),
        (pd.Categorical([2, 1, None]), 2),
    ],
)
def test_each_spelling_gives_the_same_codes_and_says_which_is_yes(values, yes):
    answers, data = read(values)
    assert_array_equal(answers.coded(data)["y"], [1, 0, np.nan])
    assert f"y is {yes!r} (yes)" in answers.note


@pytest.mark.parametrize("values", [["no", "yes", "maybe"], ["yes", "yes"], ["yes", ""], ["yes", "Yes "]])
def test_anything_but_two_answers_is_refused(values):
    with pytest.raises(DataError, match="two different answers, but 'y' has"):
        read(values)


def test_an_expression_keeps_its_text_columns():
    answers, data = read(["a", "b", "c"], "I(1 * (y == 'a'))")
    pd.testing.assert_frame_equal(answers.coded(data), data)


def test_new_rows_must_use_the_same_answers():
    with pytest.raises(DataError, match=r"'y' is 'oui' in .*'no' and 'yes'"):
        read(["no", "yes"])[0].coded(pd.DataFrame({"y": ["yes", "oui"]}))
