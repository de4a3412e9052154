from . import models as models
from . import replica as replica
from .core.checks import ConvergenceWarning as ConvergenceWarning
from .core.checks import DataWarning as DataWarning
from .core.recording import Recording as Recording
from .inference.dispatch import infer as infer
from .inference.distribution import HiddenKineticIsing as HiddenKineticIsing
from .inference.exact.api import filter_spins as filter_spins
from .inference.exact.api import log_evidence as log_evidence
from .inference.exact.api import most_likely_path as most_likely_path
from .inference.marginals import Marginals as Marginals
from .inference.marginals import enumerate_marginals as enumerate_marginals
from .inference.particle import EvidenceEstimate as EvidenceEstimate
from .inference.particle import estimate_log_evidence as estimate_log_evidence
from .inference.paths import Paths as Paths
from .inference.paths import sample_paths as sample_paths
from .inference.posterior import Posterior as Posterior
from .inference.posterior import error_rate as error_rate
from .models.hiding import hide as hide
from .models.network import KineticIsing as KineticIsing

__version__: str
