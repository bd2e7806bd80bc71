"""Diffraction optics and synthetic windows."""

from gaiacal.simulation.changes import Change
from gaiacal.simulation.detector import Detector, Gate, Traps
from gaiacal.simulation.dirt import Dirt
from gaiacal.simulation.epochs import simulate_epochs
from gaiacal.simulation.field import WavefrontField
from gaiacal.simulation.mission import Mission
from gaiacal.simulation.optics import Optics
from gaiacal.simulation.population import Population
from gaiacal.simulation.simulator import Simulator
from gaiacal.simulation.untidiness import Untidiness
from gaiacal.simulation.wavefront import Wavefront

__all__ = [
    "Change",
    "Detector",
    "Dirt",
    "Gate",
    "Mission",
    "Optics",
    "Population",
    "Simulator",
    "Traps",
    "Untidiness",
    "Wavefront",
    "WavefrontField",
    "simulate_epochs",
]
