"""The numbers on a line, apart from punctuation, labels and comments."""

import re

from gaugeopt.sdpa.decoding import Unreadable

_PUNCTUATION = str.maketrans("{}()[],;", " " * 8)
_EXPONENTS = str.maketrans("dD", "ee")
_COMMENT = re.compile(r'["%!=].*|//.*|#(?<!\.#).*|\*(?<!\S\*).*')
"""Fortran's 3*1.0 for three ones, and Visual C's 1.#INF, must not read as 3 and 1."""
_NUMBER = re.compile(
    r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE
)
_LOOSE_EXPONENT = re.compile(r"[ed][+-]?[0-9]*", re.IGNORECASE)
_QUOTE_LENGTH = 40


def bare(text: str) -> str:
    """Remove the punctuation and the marked comments, and keep the lines."""
    text = text.translate(_PUNCTUATION)
    return _COMMENT.sub("", text) if any(mark in text for mark in '"#%!=/*') else text


def with_plain_exponents(text: str) -> str:
    """Respell Fortran's 1D3 as 1e3."""
    return text.translate(_EXPONENTS)


def numbers(line: str, place: int) -> list[float]:
    """Return the numbers that begin a bare line. Words may follow them, as a label."""
    found: list[float] = []
    for word in line.split():
        if _NUMBER.fullmatch(word):
            found.append(float(with_plain_exponents(word)))
        elif found and _is_label(word):
            break
        else:
            shown = word[:_QUOTE_LENGTH] + "..." * (len(word) > _QUOTE_LENGTH)
            hint = "" if found else '. A comment must begin with " or *'
            raise Unreadable(f"{shown!r} is not a number{hint}", place)
    return found


def _is_label(word: str) -> bool:
    begins_well = word[0].isalpha() or word.startswith(("<-", "--", ":"))
    return begins_well and not _LOOSE_EXPONENT.fullmatch(word)
