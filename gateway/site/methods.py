"""The tables under [unit.method]: one for each method that has options of its own."""

from gateway.tables import Table


class MethodOptions(Table):
    pass
