"""CRC-32 checksums of files that are written in pieces, in any order and by several processes."""

import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from taichi_svo.core.errors import reading

# A CRC is a remainder of polynomials over the bits. In zlib's order, the top bit stands for x**0.
_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31
_BLOCK_BYTES = 1 << 20


class PieceChecksum(NamedTuple):
    position: int
    size: int
    crc: int


def checksum_of_file(path: Path, start: int = 0, crc: int = 0) -> int:
    """Return a file's CRC-32. To resume at byte ``start``, pass the ``crc`` of what precedes it."""
    with reading(path), path.open("rb") as file:
        file.seek(start)
        while block := file.read(_BLOCK_BYTES):
            crc = zlib.crc32(block, crc)
    return crc


def checksum_of_pieces(pieces: Iterable[PieceChecksum]) -> int:
    """Return the checksum of a file that these pieces cover, without reading it again.

    Appending n bytes multiplies a CRC by x**(8 n), and adds the CRC of those bytes.
    """
    crc = 0
    for piece in sorted(pieces):
        power = _ONE >> 8
        for bit in range(piece.size.bit_length()):
            if (piece.size >> bit) & 1:
                crc = _product(crc, power)
            power = _product(power, power)
        crc ^= piece.crc
    return crc


def _product(first: int, second: int) -> int:
    product = 0
    for degree in range(32):
        if first & (_ONE >> degree):
            product ^= second
        second = (second >> 1) ^ (_POLYNOMIAL * (second & 1))
    return product
