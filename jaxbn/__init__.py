"""Monte Carlo inference for Bayesian networks, in JAX. Only the names in `__all__` are public."""

from jaxbn.core.bounds import (
    chernoff_error,
    chernoff_sample_size,
    hoeffding_error,
    hoeffding_sample_size,
)
from jaxbn.core.errors import JaxbnError, JaxbnWarning
from jaxbn.core.status import Status
from jaxbn.core.weights import Estimate
from jaxbn.formats.load import load
from jaxbn.model.evidence import Evidence
from jaxbn.model.examples import example
from jaxbn.model.markov import MarkovNetwork
from jaxbn.model.network import Network
from jaxbn.model.table import Table
from jaxbn.proposals.elimination import exact_proposal, mini_bucket_proposal
from jaxbn.proposals.epis import epis_bn_proposal
from jaxbn.proposals.mutilated import mutilated
from jaxbn.proposals.proposal import Proposal
from jaxbn.sampling.ais_bn import ais_bn_proposal
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.query import query
from jaxbn.sampling.samplers import (
    forward_sample,
    importance_sample,
    likelihood_weighting,
    rejection_sample,
)
from jaxbn.sampling.samples import Samples

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "Evidence",
    "JaxbnError",
    "JaxbnWarning",
    "MarkovNetwork",
    "Network",
    "Posterior",
    "Proposal",
    "Samples",
    "Status",
    "Table",
    "ais_bn_proposal",
    "chernoff_error",
    "chernoff_sample_size",
    "epis_bn_proposal",
    "exact_proposal",
    "example",
    "forward_sample",
    "hoeffding_error",
    "hoeffding_sample_size",
    "importance_sample",
    "likelihood_weighting",
    "load",
    "mini_bucket_proposal",
    "mutilated",
    "query",
    "rejection_sample",
]
