from .phases import critical_strength as critical_strength
from .phases import phase_diagram as phase_diagram
from .theory import Theory as Theory
from .theory import solve as solve
