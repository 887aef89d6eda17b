"""Seeded damage to files, and what reading them may do."""

import random
import re
import tracemalloc
import warnings
from pathlib import Path

import taichi_svo

_WORDS = [
    b"-1",
    b"0",
    b"4294967295",
    b"9" * 30,
    b"nan",
    b"1e400",
    b"\n",
    b" ",
    b"/",
    b"\xff\xff\xff\x7f",
    b"\0",
]


def _mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(data) + 1)
        numbers = list(re.finditer(rb"\d+", bytes(data)))
        match rng.randrange(6):
            case 0:
                del data[start : start + rng.choice([1, 4, len(data)])]
            case 1:
                data[start:start] = rng.choice([*_WORDS, data[start : start + 20]])
            case 2 if numbers:
                data[slice(*rng.choice(numbers).span())] = rng.choice(_WORDS)
            case _:
                patch = rng.choice(
                    [bytes([rng.randrange(256)]), bytes([rng.randrange(9)]), *_WORDS[-2:]]
                )
                data[start : start + len(patch)] = patch[: len(data) - start]
    return bytes(data)


def fuzz(victim, read, trials=120):
    """``read()`` gives a result or one of our errors, in bounded memory, whatever the damage.

    Put a timeout on the test, which ends a hang.
    """
    clean, rng = Path(victim).read_bytes(), random.Random(victim)
    expected, outcomes = _outcome(read), []
    assert expected[0] == "read"
    for _ in range(trials):
        if (damaged := _mutated(rng, clean)) != clean:
            Path(victim).write_bytes(damaged)
            outcomes.append(_outcome(read))
    assert any(outcome != expected for outcome in outcomes), "no damage reached the reader"
    assert len(set(map(repr, outcomes))) > 2, "no damage got past the first check"


def _outcome(read):
    tracemalloc.start()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", taichi_svo.SvoWarning)
            return "read", read(), len(caught)
    except taichi_svo.SvoError as error:
        return "refused", str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 100 << 20
