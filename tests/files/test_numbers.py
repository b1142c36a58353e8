import itertools
import math

import numpy as np
import pytest

from tcbo_torch._files.errors import FileError
from tcbo_torch._files.numbers import Numbers


def test_every_value_has_the_bits_that_float_gives():
    rng = np.random.default_rng(0)
    values = rng.normal(size=30_000) * 10.0 ** rng.integers(-25, 25, 30_000)
    tokens = [
        f"{value:{rng.choice(['', '+'])}.{rng.integers(19)}{rng.choice(list('feEg'))}}"
        for value in values
    ]
    tokens += [f"{2**53 + k}{tail}" for k in range(-2, 4) for tail in ("", ".", "e-3", "e22")]
    tokens += ["-0", ".5", "5.", "1e23", "1e-23", "1e256", "5e-324", "-Infinity", "007"]
    found = Numbers("file", " ".join(tokens)).values
    assert found.tobytes() == np.array([float(token) for token in tokens]).tobytes()


def test_a_short_token_is_a_number_exactly_where_float_says_so():
    for length in range(1, 6):
        for letters in itertools.product("2.e-+" if length < 5 else "2.e-", repeat=length):
            token = "".join(letters)
            try:
                expected = [3.5, float(token)]
            except ValueError:
                with pytest.raises(FileError, match="is not a number"):
                    Numbers("file", f"3.5 {token}")
            else:
                assert Numbers("file", f"3.5 {token}").values.tolist() == expected


@pytest.mark.parametrize("token", ["1_0", "0x10", "1,5", "1-2", "\u0663", "1j", "nan(1)", '"1"'])
def test_what_other_parsers_would_take_is_refused(token):
    with pytest.raises(FileError, match=r"line 2: .* is not a number"):
        Numbers("file", f"1\n{token} 2")


def test_the_line_is_right_far_into_a_file():
    with pytest.raises(FileError, match="line 200001: 'x' is not"):
        Numbers("file", "0.5 12\n" * 200_000 + "3 x\n")
    numbers = Numbers("file", "0.5 12\n" * 200_000 + "3 -4\n")
    assert numbers.lines().tolist() == [k // 2 for k in range(400_002)]
    with pytest.raises(FileError, match="line 200001: the entry '-4' is negative"):
        numbers.take_logs(0)


def test_potentials_beyond_float64_keep_their_logs():
    tiny = "0." + "0" * 399 + "1"
    logs = Numbers("file", f"9 1e-400 2D+999 3e-323 {tiny} 0.0e-400 0.000").take_logs(1)
    ten = math.log(10)
    expected = [-400 * ten, math.log(2) + 999 * ten, math.log(3) - 323 * ten, -400 * ten]
    np.testing.assert_allclose(logs, [*expected, -math.inf, -math.inf], rtol=1e-15)


@pytest.mark.parametrize("token", ["-1e-400", "1e-999999999999", "1e999999999999"])
def test_an_extreme_entry_is_never_taken_for_zero(token):
    with pytest.raises(FileError, match=token):
        Numbers("file", token).take_logs(0)
