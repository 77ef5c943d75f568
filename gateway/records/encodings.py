"""Tells which encoding a text file is in."""

import codecs
import re

import charset_normalizer

CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "gbk", "cp932", "cp949", "cp950", "cp850")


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


def guess_code_page(raw: bytes) -> str:
    """Western text has its accents one or two at a time, which short samples show better than statistics do."""
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", raw)
    if re.search(rb"[\x80-\xff]{3}", raw) or re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
        best = charset_normalizer.from_bytes(b" ".join(words[:2000]), cp_isolation=list(CODE_PAGES)).best()
        return best.encoding if best else "latin-1"
    return "cp1252"
