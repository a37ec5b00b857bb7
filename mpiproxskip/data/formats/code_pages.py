"""Guessing the encoding of text that is not UTF-8."""

import re

WESTERN = ("cp1252", "mac_roman", "cp850")
OTHERS = (
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
)
_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüœß"
_SIGNS = "€£¥°µ±×§²³½¼–—‘’“”…«»ºª\xa0"
# An accent stands near plain letters, a capital starts a word or follows one, a sign is not in one.
_PLAUSIBLE = re.compile(
    rf"[{_LETTERS}]{{1,2}}(?=[a-z])|(?<=[A-Za-z])[{_LETTERS}]{{1,3}}|\bà\b"
    rf"|(?<![a-z])[{_LETTERS[:-1].upper()}](?=[A-Za-z])|(?<=[A-Z])[{_LETTERS[:-1].upper()}]"
    rf"|(?<![a-z])[{_SIGNS}]|[{_SIGNS}](?![a-z])|[’\xa0]"
)


def guess_encoding(sample: bytes) -> str:
    """Many code pages fit a few accented words, so what reads as Western is taken as such."""
    for encoding in WESTERN:
        text = sample.decode(encoding, "replace")
        odd = sum(not letter.isascii() for letter in _PLAUSIBLE.sub("", text))
        if odd <= 0.1 * sum(not letter.isascii() for letter in text) and "\ufffd" not in text:
            return encoding
    from charset_normalizer import from_bytes

    guesses = from_bytes(sample, cp_isolation=["cp1252", *OTHERS])
    best = guesses.best()
    western = [guess for guess in guesses if "cp1252" in guess.could_be_from_charset]
    if best is None or (western and western[0].chaos <= best.chaos + 0.1):
        return "cp1252" if western else "latin-1"
    return best.encoding
