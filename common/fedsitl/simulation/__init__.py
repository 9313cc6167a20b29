"""Simulated networks of centers, with known truth."""

from fedsitl.simulation.network import Center, Network
from fedsitl.simulation.scenarios import SCENARIOS, simulate

__all__ = ["SCENARIOS", "Center", "Network", "simulate"]
