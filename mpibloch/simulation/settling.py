"""The self-check that suits a simulation's solver."""

from mpibloch.methods.table import is_sliced
from mpibloch.plan import Plan
from mpibloch.simulation.self_check import SelfCheck, Settled
from mpibloch.simulation.simulation import Mapper, Simulation, serial


def self_check_of(simulation: Simulation, mapper: Mapper = serial) -> SelfCheck:
    if is_sliced(simulation.choice):
        from mpibloch.simulation.slice_check import SliceCheck  # a small Bloch job is mostly start-up

        return SliceCheck(simulation, mapper)
    return SelfCheck(simulation, mapper)


def settle(simulation: Simulation, mapper: Mapper = serial, measures_all: bool = True) -> Settled:
    return self_check_of(simulation, mapper).settle(measures_all)


def settled_plan(simulation: Simulation, mapper: Mapper = serial) -> Plan:
    """For a study, which has errors of its own."""
    return settle(simulation, mapper, measures_all=False).plan
