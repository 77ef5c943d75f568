"""The bundled plants by name."""

from collections.abc import Callable

from plants_sim.errors import SetupError
from plants_sim.plants.base import Plant, PlantSetup
from plants_sim.plants.cooled_cstr import CooledCstr
from plants_sim.plants.cstr import DimensionlessCstr
from plants_sim.plants.evaporator import Evaporator
from plants_sim.plants.exchanger import Exchanger
from plants_sim.plants.flotation import FlotationBank
from plants_sim.plants.linear import LinearPlant

PLANTS: dict[str, Callable[[PlantSetup], Plant]] = {
    "cooled-cstr": CooledCstr,
    "cstr": DimensionlessCstr,
    "evaporator": Evaporator,
    "exchanger": Exchanger,
    "flotation": FlotationBank,
    "linear": LinearPlant,
}


def build_plant(name: str, setup: PlantSetup) -> Plant:
    if name not in PLANTS:
        raise SetupError(f"plant: {name!r} is not one of: {', '.join(PLANTS)}")
    plant = PLANTS[name](setup)
    if len(plant.rest_pv) != setup.loops:
        raise SetupError(f"plant: {name!r} has {len(plant.rest_pv)} loops, but the unit has {setup.loops}")
    return plant
