"""Read lines of a keyword and numbers, in parallel over *pieces* that end at line ends.

A piece that holds anything out of the ordinary is marked as doubted, and left to the host.
"""

from taichi_svo.formats.meshes.kernels.decimals import read_number
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F64s, Flag, I32s, U8s, U64s, i32, ti, u1, u64

# A keyword is followed by numbers, corners such as 4/5/6, text for the host, or nothing of use.
NUMBERS, CORNERS, TEXT, NOTHING = range(4)
# Each line records its keyword's index, how many numbers it gave, and either how many of those make
# a corner, or where its text starts.
LINE_WIDTH = 3
KEYWORD, LENGTH, DETAIL = range(LINE_WIDTH)
# Each piece records how many lines and values it gave, and whether it is doubted.
TALLY_WIDTH = 3
LINES, VALUES, DOUBTED = range(TALLY_WIDTH)

_SPACE, _TAB, _LINE_FEED, _RETURN, _HASH, _SLASH, _TILDE = b" \t\n\r#/~"
_UNKNOWN = -1


@record
class _Text:
    bytes: U8s
    has_comments: Flag

    @func
    def is_blank(self, at: i32) -> u1:
        return (self.bytes[at] == _SPACE) | (self.bytes[at] == _TAB)

    @func
    def ends_line(self, at: i32) -> u1:
        return (self.bytes[at] == _LINE_FEED) | (self.bytes[at] == _RETURN)

    @func
    def ends_data(self, at: i32) -> u1:
        return self.ends_line(at) | ((self.has_comments != 0) & (self.bytes[at] == _HASH))

    @func
    def after_blanks(self, start: i32) -> i32:
        at = start
        while self.is_blank(at):
            at += 1
        return at

    @func
    def word_at(self, start: i32) -> tuple[u64, i32]:
        """Return a visible ASCII word as lower-case bytes (0 if over 8 letters), and its end."""
        letters, at = ti.u64(0), start
        while (self.bytes[at] > _SPACE) & (self.bytes[at] <= _TILDE):
            letters = (letters << 8) | ti.u64(self.bytes[at] | 32)
            at += 1
        return ti.select(at - start <= 8, letters, ti.u64(0)), at


@func
def _read_values(
    text: _Text, start: i32, are_corners: u1, powers: U64s, values: F64s, first_value: i32
) -> tuple[i32, i32, i32, u1]:
    """Read a line's numbers; return (end of data, end of values, numbers per corner, doubted)."""
    at, value, fields, doubted = text.after_blanks(start), first_value, 0, False
    word_start = value
    while not (text.ends_data(at) | doubted):
        number = read_number(text.bytes, at, powers)
        values[value], doubted = number.value, not number.is_sure
        at, value = number.end, value + 1
        goes_on = False
        while are_corners & (text.bytes[at] == _SLASH) & (not goes_on):
            at += 1
            goes_on = not (text.is_blank(at) | text.ends_data(at) | (text.bytes[at] == _SLASH))
            if not goes_on:  # An empty field is stored as 0.
                values[value], value = 0, value + 1
        if not goes_on:
            doubted |= not (text.is_blank(at) | text.ends_data(at))
            doubted |= (fields != 0) & (fields != value - word_start)
            at, fields, word_start = text.after_blanks(at), value - word_start, value
    return at, value, fields, doubted | (fields > 3)


@kernel
def read_lines(
    data: U8s,
    pieces: i32,
    piece_starts: I32s,
    keyword_count: i32,
    keywords: U64s,
    roles: I32s,
    has_comments: Flag,
    powers: U64s,
    values: F64s,
    lines: I32s,
    tallies: I32s,
) -> None:
    """Read the lines of each piece. Without keywords, every line that is not empty is numbers.

    A piece that starts at byte s writes its values from entry s on, and its lines from line s / 2
    on. That leaves room for all, since a value takes a byte at least, and a line two.
    """
    text = _Text(data, has_comments)
    ti.loop_config(block_dim=1)
    for piece in range(pieces):
        at, stop = piece_starts[piece], piece_starts[piece + 1]
        value, line, doubted = at, at >> 1, False
        while (at < stop) & (not doubted):
            at = text.after_blanks(at)
            keyword, role = ti.select(text.ends_data(at), _UNKNOWN, 0), NUMBERS
            if (keyword_count > 0) & (keyword != _UNKNOWN):
                word, at = text.word_at(at)
                keyword, doubted = _UNKNOWN, not (text.is_blank(at) | text.ends_line(at))
                for known in range(keyword_count):
                    if word == keywords[known]:
                        keyword, role = known, roles[known]
            if (keyword != _UNKNOWN) & (not doubted):
                first_value, detail = value, at
                if (role == NUMBERS) | (role == CORNERS):
                    at, value, detail, doubted = _read_values(
                        text, at, role == CORNERS, powers, values, value
                    )
                lines[LINE_WIDTH * line + KEYWORD] = keyword
                lines[LINE_WIDTH * line + LENGTH] = value - first_value
                lines[LINE_WIDTH * line + DETAIL] = detail
                line += 1
            while not text.ends_line(at):
                at += 1
            at += 1
        tallies[TALLY_WIDTH * piece + LINES] = line - (piece_starts[piece] >> 1)
        tallies[TALLY_WIDTH * piece + VALUES] = value - piece_starts[piece]
        tallies[TALLY_WIDTH * piece + DOUBTED] = ti.i32(doubted)
