"""The tables under [unit.method]: one for each registered method that has options of its own."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pydantic import create_model

from gateway.methods.registry import METHODS, Method
from gateway.tables import MethodTable, Table


class MethodTables(Table):
    def of(self, method: str) -> MethodTable | None:
        return dict(self).get(method)

    def check(self, loops: int) -> None:
        for _, table in self:
            if table:
                table.check(loops)


def tables_of(methods: Mapping[str, Method]) -> type[MethodTables]:
    fields: dict[str, Any] = {
        name: (each.options | None, each.default_options) for name, each in methods.items() if each.options
    }
    return create_model("MethodOptions", __base__=MethodTables, __module__=__name__, **fields)


if TYPE_CHECKING:
    MethodOptions = MethodTables
else:
    MethodOptions = tables_of(METHODS)
