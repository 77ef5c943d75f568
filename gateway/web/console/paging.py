"""Searching and paging through long lists of units and loops."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

from fastapi import Query

Item = TypeVar("Item")
Search = Annotated[str, Query(max_length=200)]
PageNumber = Annotated[int, Query(ge=1, alias="page")]


@dataclass(frozen=True)
class Paged(Generic[Item]):
    items: Sequence[Item]
    number: int
    pages: int
    total: int


def page_of(items: Sequence[Item], number: int, size: int) -> Paged[Item]:
    """A number past the end gives the last page."""
    pages = max(math.ceil(len(items) / size), 1)
    number = min(number, pages)
    return Paged(items[(number - 1) * size : number * size], number, pages, len(items))


def matches(search: str, *names: str) -> bool:
    return any(search.strip().casefold() in name.casefold() for name in names)
