"""Read a decimal number, rounded exactly as Python's ``float`` does, or else say that it cannot.

A number is first read as a *significand* of up to 19 digits and a power of ten. Most are then one
exact division (Clinger, *How to Read Floating Point Numbers Accurately*, 1990). The others are
multiplied by a 128-bit approximation of the power, and kept if both ends of the resulting interval
round alike (after Lemire, *Number Parsing at a Gigabyte per Second*, 2021).
"""

from functools import cache

import numpy as np

from taichi_svo.kernels.wide import bit_length, wide_product
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import U8s, U64s, f64, i32, ti, u1, u64

_POWER_LIMIT = 64  # Within this power either way, no result overflows or loses bits near zero.
_EXACT_POWERS = 22  # the highest power of ten that a float64 holds
_FULL = 10**18  # A significand below this has room for one more digit.
_HIGH, _LOW, _EXPONENT, _INVERSE = range(4)
_ENTRY_WIDTH = 4
_ZERO, _POINT, _MINUS, _PLUS, _LETTER_E = b"0.-+e"


@cache
def powers_of_ten() -> U64s:
    """Tabulate ``10**p`` as 128 bits, rounded down, with their exponent, and ``10**-p``, by p."""
    entries = []
    for power in range(-_POWER_LIMIT, _POWER_LIMIT + 1):
        scaled = (10 ** max(power, 0) << 512) // 10 ** max(-power, 0)
        excess = scaled.bit_length() - 128
        inverse = int(np.float64(10 ** max(-power, 0)).view(np.uint64))
        entries.append([*divmod(scaled >> excess, 2**64), (excess - 512) % 2**64, inverse])
    return np.array(entries, np.uint64).reshape(-1)


@record
class Number:
    value: f64
    end: i32  # the position after its last character
    is_sure: u1  # False if it is no plain number, or too close to a tie to call


@func
def _digit_at(text: U8s, position: i32) -> u64:
    """Return the digit at a position, or a value above 9 if the character is no digit."""
    return ti.u64(text[position]) - ti.u64(_ZERO)


@func
def read_number(text: U8s, start: i32, powers: U64s) -> Number:
    """Read the number at ``start``. The text must end in a character that is no part of one."""
    is_negative = text[start] == _MINUS
    at = start + ti.i32(is_negative | (text[start] == _PLUS))
    significand, power, dropped = ti.u64(0), 0, ti.u64(0)
    first, digit = at, _digit_at(text, at)
    while digit <= 9:
        if significand < ti.u64(_FULL):
            significand = significand * ti.u64(10) + digit
        else:
            power, dropped = power + 1, dropped | digit
        at += 1
        digit = _digit_at(text, at)
    if text[at] == _POINT:
        first, at = first + 1, at + 1
        digit = _digit_at(text, at)
        while digit <= 9:
            if significand < ti.u64(_FULL):
                significand, power = significand * ti.u64(10) + digit, power - 1
            else:
                dropped |= digit
            at += 1
            digit = _digit_at(text, at)
    is_sure = at > first
    if (text[at] | 32) == _LETTER_E:
        sign = ti.select(text[at + 1] == _MINUS, -1, 1)
        at += 1 + ti.i32((text[at + 1] == _MINUS) | (text[at + 1] == _PLUS))
        is_sure &= _digit_at(text, at) <= 9
        written = 0
        while _digit_at(text, at) <= 9:
            written = ti.min(10 * written + ti.i32(_digit_at(text, at)), 10**8)
            at += 1
        power += sign * written

    size = ti.f64(ti.i64(significand))
    is_exact = significand < ti.u64(2**53)
    if is_exact & (power < 0) & (power >= -_EXACT_POWERS):
        size /= ti.bit_cast(powers[_ENTRY_WIDTH * (power + _POWER_LIMIT) + _INVERSE], ti.f64)
    elif ((power != 0) | (not is_exact)) & (significand != 0):
        size, rounds_alike = _scaled(significand, power, dropped != 0, powers)
        is_sure &= rounds_alike
    value = ti.select(is_negative, -size, size)
    return Number(value, at, is_sure)


@func
def _scaled(significand: u64, power: i32, lost_digits: u1, powers: U64s) -> tuple[f64, u1]:
    """Return ``significand * 10**power``, and whether it is certain to be rounded correctly."""
    entry = _ENTRY_WIDTH * (ti.min(ti.max(power, -_POWER_LIMIT), _POWER_LIMIT) + _POWER_LIMIT)
    spare = 64 - bit_length(significand)
    raised = significand << ti.u64(spare)
    high, low = wide_product(raised, powers[entry + _HIGH])
    carried, _ = wide_product(raised, powers[entry + _LOW])
    low += carried
    high += ti.u64(low < carried)
    # The true product is less than 2 more in `low`, or with lost digits up to one more last digit.
    most = high + ti.u64(low >= ti.u64(2**64 - 2)) + (ti.u64(lost_digits) << ti.u64(spare + 1))
    # Converting rounds correctly. The lowest bit stands in for all that lies below `high`.
    at_least, at_most = ti.f64(high | ti.u64(low != 0)), ti.f64(most | ti.u64(1))
    exponent = ti.i64(powers[entry + _EXPONENT]) + 128 - spare
    scale = ti.bit_cast((exponent + 1023) << 52, ti.f64)
    return at_least * scale, (at_least == at_most) & (ti.abs(power) <= _POWER_LIMIT)
