"""The compiled LibSVM scanner.

It must read whatever it accepts to the same bits as the pure parser, and the parser must have
words for whatever it refuses.
"""

from random import Random
from typing import Any

from detvr_mpi.datasets.libsvm import syntax
from detvr_mpi.datasets.libsvm.parser import FaultyLine, parse
from detvr_mpi.datasets.libsvm.scanner import scan
from detvr_mpi.datasets.limits import MAX_INDEX

# What the scanner branches on, and numbers at the edges of its integer types and short cuts.
TOKENS = [
    *(bytes([byte]) for byte in b"0019.eE+-::  \t\n\n#q,_\r\x0c\x1c\0\x85\xff"),
    *(b"qid:", b" qid:7", b"nan", b"inf", b"0x1p3", b"\xef\xbb\xbf", b"\xc2\xa0", b"0" * 130),
    *(b"e%d" % power for power in (22, 23, -22, -23, 288, 289, 308, -307, -308, -324, 2**32)),
    *(
        b"%d" % (edge + step)
        for edge in (MAX_INDEX, 2**31, 2**53, 2**63, 2**64)
        for step in (-1, 1)
    ),
]


def number(random: Random) -> str:
    digits = "".join(random.choices("0123456789", k=random.choice([1, 1, 3, 8, 16, 17, 19, 22])))
    point = random.randint(0, len(digits))
    mantissa = random.choice([digits, f"{digits[:point]}.{digits[point:]}"])
    exponent = random.choice(["", "", f"e{random.randint(-345, 290)}", f"E+{random.randrange(30)}"])
    return random.choice(["", "", "-", "+"]) + mantissa + exponent


def mutant(random: Random) -> bytes:
    """A few sound rows, with a few pieces replaced, repeated or cut off."""
    lines = []
    for _ in range(random.randint(1, 4)):
        indices = sorted(random.sample(range(random.choice([9, MAX_INDEX])), random.randrange(5)))
        lines.append(number(random) + "".join(f" {index}:{number(random)}" for index in indices))
    text = bytearray("\n".join(lines).encode())
    for _ in range(random.choice([0, 1, 1, 2, 3, 8])):
        start = random.randint(0, len(text))
        stop = start + random.choice([0, 0, 1, 1, 2, 9, len(text)])
        text[start:stop] = random.choice([*random.choices(TOKENS, k=4), b"", text[start:stop] * 2])
    return bytes(text)


def scanner(random: Random) -> bool:
    text, labels_only = mutant(random), random.random() < 0.25
    arrays = scan(text, MAX_INDEX, labels_only)
    try:
        rows, lines = parse(text.decode(errors="replace"), labels_only)
    except FaultyLine as line:
        assert arrays is None, "the scanner accepts what the parser refuses"
        syntax.fault(line.content)
        return False
    expected: list[Any] = [rows.labels, rows.starts, rows.columns, rows.entries, lines]
    if arrays is not None:
        assert [a.tobytes() for a in arrays] == [a.tobytes() for a in expected], "the bits differ"
    return arrays is not None
