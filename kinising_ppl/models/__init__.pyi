from .parallel.program import kinetic_ising as kinetic_ising
from .parallel.sites import spin_site as spin_site
from .parallel.spin import Spin as Spin
