# The simulator's public names, which lazy_loader reads.

from .changes import Change as Change
from .detector import Detector as Detector
from .detector import Gate as Gate
from .detector import Traps as Traps
from .dirt import Dirt as Dirt
from .epochs import simulate_epochs as simulate_epochs
from .mission import Mission as Mission
from .optics import Optics as Optics
from .population import Population as Population
from .simulator import Simulator as Simulator
from .untidiness import Untidiness as Untidiness
from .wavefront import Wavefront as Wavefront
from .wavefront import WavefrontField as WavefrontField
