"""Tells from a quality column which rows are good."""

import re

import numpy as np

from gateway.records.column import Column, Mask, distinct

GOOD = re.compile(r"good.*|ok|gut|valid|normal|")
BAD = re.compile(r"bad.*|uncertain.*|questionable|invalid|schlecht|.*(timeout|fail|error|no data).*")
OPC_DA_GOOD = range(192, 220)
OPC_UA_UNCERTAIN = 2**30


def good_rows(column: Column, stated: str | None, notes: list[str]) -> Mask:
    words, word_of = distinct(column.text.casefold().split("\n"))
    if stated is not None:
        accepted = [word.strip() for word in stated.casefold().split(",")]
        return np.array([accepted == ["any"] or word in accepted for word in words])[word_of]
    codes = {word: int(word, 16 if "x" in word else 10) for word in words if re.fullmatch(r"\d{1,10}|0x[\da-f]+", word)}
    if column.name.casefold().endswith("validity") and codes and max(codes.values()) < min(OPC_DA_GOOD):
        good = [word in ("", "1") for word in words]
    elif any(code in OPC_DA_GOOD for code in codes.values()):
        good = [not word or codes.get(word, 0) in OPC_DA_GOOD for word in words]
    elif any(code >= OPC_UA_UNCERTAIN for code in codes.values()):
        good = [not word or codes.get(word, OPC_UA_UNCERTAIN) < OPC_UA_UNCERTAIN for word in words]
    elif len(codes) > 1 or {"true", "false"} <= set(words):
        cause = f"is one of the quality codes {', '.join(words[:8])}"
        raise column.error(0, f"{cause}; give --good-quality with the good ones, or --good-quality any")
    elif any(word and GOOD.fullmatch(word) for word in words):
        good = [bool(GOOD.fullmatch(word)) for word in words]
    else:
        good = [not BAD.fullmatch(word) for word in words]
        if all(good) and len(words) > 1:
            notes.append(f"Column {column.name} holds no known quality and was ignored; see --good-quality.")
    return np.array(good)[word_of]
