"""The tables under [unit.method]: one for each method that has options of its own."""

from gateway.plans.adapt_options import AdaptOptions
from gateway.plans.lqr_options import LqrOptions
from gateway.plans.richter_options import RichterOptions
from gateway.tables import Table


class MethodOptions(Table):
    adapt: AdaptOptions | None = None
    lqr: LqrOptions | None = None
    richter: RichterOptions = RichterOptions()
