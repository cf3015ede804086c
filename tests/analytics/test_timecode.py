from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st
from opentimelineio import opentime

from vinbatch.job.timecode import timecode_at


@pytest.mark.parametrize(
    ("rate", "first"),
    [
        ("25", "10:00:00:00"),
        ("24000/1001", "00:59:58:12"),
        ("30000/1001", "00:58:00;02"),
        ("60000/1001", "01:00:00;00"),
    ],
)
@given(frame=st.integers(0, 200_000))
def test_timecodes_agree_with_opentimelineio(rate, first, frame):
    speed = float(Fraction(rate))
    moment = opentime.from_timecode(first, speed) + opentime.RationalTime(frame, speed)
    assert timecode_at(frame, Fraction(rate), first) == opentime.to_timecode(moment, speed, ";" in first)


def test_a_silent_film_without_timecode_counts_from_zero():
    assert timecode_at(18 * 61 + 5, Fraction(18), None) == "00:01:01:05"
