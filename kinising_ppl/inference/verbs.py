"""The verbs of inference, with the function of each family. Code that serves all families imports them from here."""

from collections.abc import Callable

import torch

from kinising_ppl.core.families import extend
from kinising_ppl.inference.dispatch import infer
from kinising_ppl.inference.glauber import api as glauber
from kinising_ppl.inference.glauber import evidence as glauber_evidence
from kinising_ppl.inference.glauber import paths as glauber_paths
from kinising_ppl.inference.parallel.exact.api import filter_spins, log_evidence
from kinising_ppl.inference.paths import sample_paths
from kinising_ppl.inference.posterior import Posterior, error_rate
from kinising_ppl.inference.soft import api as soft
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.inference.spiking import api as spiking

extend(infer, spiking=spiking.infer, glauber=glauber.infer, soft=soft.infer)
extend(log_evidence, spiking=spiking.log_evidence, glauber=glauber_evidence.log_evidence, soft=soft.log_evidence)
extend(filter_spins, spiking=spiking.filter_spins, glauber=glauber.filter_spins, soft=soft.filter_spins)
extend(sample_paths, spiking=spiking.sample_paths, glauber=glauber_paths.sample_paths, soft=soft.sample_paths)
extend(error_rate, glauber=glauber.error_rate)

# The same verbs, for callers that do not know the family.
infer_any: Callable[..., Posterior | SoftPosterior] = infer
any_log_evidence: Callable[..., torch.Tensor] = log_evidence
