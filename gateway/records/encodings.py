"""Tells which encoding a text file is in."""

import codecs
import re
import unicodedata
from typing import NamedTuple

import charset_normalizer

CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "gbk", "cp932", "cp949", "cp950", "cp850")
# The signs and frequent characters, which these standards keep apart from the rare ones.
EVERYDAY_PAIRS = {
    "gbk": rb"[\xa1-\xa3\xa6-\xa8\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x87-\x98].",
    "cp949": rb"[\xa1-\xa3\xa7\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6].",
}
OTHER_ALPHABETS = ("cp1251", "cp1253")
SIGNS = "".join(each for each in bytes(range(128, 256)).decode("cp1252", "ignore") if not each.isalpha()) + "µºª№"
ONE_LETTER_WORDS = set("àáåèéíóöøú")
FOREIGN = r"[^\0-\x7f\s]"
WORD = re.compile(rf"(?:[a-zA-Z]|(?![{SIGNS}]){FOREIGN})+")
ENOUGH_FOR_STATISTICS = 200
"""Bytes beyond ASCII."""


class Guess(NamedTuple):
    page: str
    doubtful: bool
    """The text looks odd in this page, or about as usual in another."""


def unicode_encoding(raw: bytes) -> str | None:
    """The Unicode encoding of a file that starts with these bytes, or None for a code page."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = raw[0:4000:2].count(0), raw[1:4000:2].count(0)
    if abs(even - odd) > len(raw[:4000]) / 5:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw)
    except UnicodeDecodeError:
        return "utf-8" if raw.startswith(codecs.BOM_UTF8) else None
    return "utf-8"


def export_encoding(raw: bytes) -> str | None:
    """The same for a spreadsheet's or a historian's file, which unlike TOML is not meant to be UTF-8."""
    encoding = unicode_encoding(raw)
    return None if encoding == "utf-8" and _is_utf8_by_chance(raw) else encoding


def could_be_western(raw: bytes) -> bool:
    """Western text has its accents one or two at a time, and none of the bytes that cp1252 lacks."""
    return not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw)


def _is_utf8_by_chance(raw: bytes) -> bool:
    """The Chinese for "level", in GBK, is valid UTF-8 for a Cyrillic and a Greek letter."""
    if raw.isascii() or not re.sub(EVERYDAY_PAIRS["gbk"], b"", raw).isascii():
        return False
    words = {word for word in WORD.findall(raw.decode(errors="ignore")) if not word.isascii()}
    return any(len({unicodedata.name(each, "")[:3] for each in word if not each.isascii()}) > 1 for word in words)


def guess_code_page(raw: bytes) -> Guess:
    """Statistics fail on a few words, so they only choose among the pages in which the text looks least odd."""
    sample = b" ".join([each for each in re.findall(rb"[\x40-\xff]+", raw) if not each.isascii()][:2000])
    foreign = sum(byte > 127 for byte in sample)
    texts = {page: sample.decode(page, "replace") for page in CODE_PAGES}
    faults = {page: (text.count("\ufffd"), _oddness(text, page)) for page, text in texts.items()}
    if could_be_western(sample) and faults["cp1252"][1] <= foreign / 2:
        return Guess("cp1252", doubtful=any(faults["cp1252"]) and (0, 0) in faults.values())
    pages = [page for page in CODE_PAGES if faults[page] == min(faults.values())]
    if "cp1252" not in pages and len(pages) > 1:
        best = charset_normalizer.from_bytes(sample, cp_isolation=pages).best()
        pages = [each for each in pages if best and codecs.lookup(each) == codecs.lookup(best.encoding)] or pages
    page = pages[0]
    # One rare character in the right page must not hand the text to another.
    close = {texts[each] for each in CODE_PAGES if faults[each] <= (0, faults[page][1] + 2)}
    return Guess(page, doubtful=foreign < ENOUGH_FOR_STATISTICS and (any(faults[page]) or len(close) > 1))


def _oddness(text: str, page: str) -> int:
    """How many of the bytes beyond ASCII give what people seldom write."""
    if pairs := EVERYDAY_PAIRS.get(page):
        codes = (letter.encode(page, "replace") for letter in text if not letter.isascii())
        return sum(len(code) for code in codes if not re.fullmatch(pairs, code))
    latin = page not in OTHER_ALPHABETS
    odd = [word for word in WORD.findall(text) if not word.isascii() and not _is_word(word, latin=latin)]
    # Latin text has its signs one at a time, and other alphabets have them beside a letter.
    runs = re.findall(FOREIGN + "{2,}" if latin else f"[{SIGNS}]{{2,}}", text)
    odd += [run for run in runs if set(run) & set(SIGNS)]
    return sum(not letter.isascii() for each in odd for letter in each)


def _is_word(word: str, *, latin: bool) -> bool:
    if not word.isalpha() or re.search("ƒ|ΰ|ς.", word):
        return False
    runs = re.findall(FOREIGN + "+", word)
    if any(len(run) > 1 for run in runs) and not (word.isupper() or word.islower() or word.istitle()):
        return False
    if not latin:
        return runs == [word]
    return word.lower() in ONE_LETTER_WORDS or (runs != [word] and max(map(len, runs)) < 4)
