"""Monte Carlo inference for Bayesian networks and state-space models. Only `__all__` is public."""

from jaxbn.core import moved, starting  # noqa: F401  (`starting` must come before JAX)
from jaxbn.core.errors import JaxbnError, JaxbnWarning
from jaxbn.core.status import Status
from jaxbn.densities.adaptive_rejection import adaptive_rejection_sample
from jaxbn.densities.envelopes import importance_sample_density, rejection_sample_density
from jaxbn.filtering.epidemics import StochasticSIR
from jaxbn.filtering.filters import filter_init, filter_step, particle_filter, switching_filter
from jaxbn.filtering.kalman import kalman_filter, kalman_smoother
from jaxbn.filtering.linear import LinearGaussian, SwitchingLinearGaussian
from jaxbn.filtering.models import HiddenMarkov, StochasticVolatility
from jaxbn.filtering.result import FilterResult
from jaxbn.filtering.series import pad_series
from jaxbn.filtering.simulation import forecast, simulate
from jaxbn.filtering.smoothing import smooth
from jaxbn.filtering.step import FilterState
from jaxbn.formats.cases import load_cases
from jaxbn.formats.networks import load, save
from jaxbn.formats.peers import from_pgmpy, from_pyagrum, to_pgmpy, to_pyagrum
from jaxbn.formats.proposals import load_proposal, save_proposal
from jaxbn.inference.exact_sampling import exact_sample
from jaxbn.inference.explaining import most_probable
from jaxbn.inference.methods.ais_bn import ais_bn_proposal
from jaxbn.inference.predicting import predict
from jaxbn.inference.query import query
from jaxbn.inference.samplers import (
    forward_sample,
    importance_sample,
    likelihood_weighting,
    rejection_sample,
)
from jaxbn.learning.amortizing import amortize_proposal
from jaxbn.learning.density_tuning import tune_density_proposal
from jaxbn.learning.fitting import fit_network, fit_tables
from jaxbn.learning.guiding import tune_filter_proposal
from jaxbn.learning.objectives import proposal_loss
from jaxbn.learning.series.iterated_filtering import iterated_filtering
from jaxbn.learning.series.pmmh import pmmh
from jaxbn.learning.tuning import tune_proposal
from jaxbn.model.cpds import (
    CPD,
    Deterministic,
    FromDistribution,
    Gaussian,
    NoisyMax,
    NoisyOr,
    Softmax,
)
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.model.evidence import Evidence, Interval
from jaxbn.model.examples import example
from jaxbn.model.markov import MarkovNetwork
from jaxbn.model.network import Network
from jaxbn.model.table import Table
from jaxbn.montecarlo.bounds import (
    chernoff_error,
    chernoff_sample_size,
    hoeffding_error,
    hoeffding_sample_size,
)
from jaxbn.montecarlo.variates import draw_binomial, draw_gamma, draw_poisson
from jaxbn.montecarlo.weights import Estimate
from jaxbn.plots.estimates import plot_marginals, plot_weights
from jaxbn.plots.graph import plot_network
from jaxbn.plots.tracks import plot_filter
from jaxbn.proposals.amortized import AmortizedProposal
from jaxbn.proposals.elimination import exact_proposal, mini_bucket_proposal
from jaxbn.proposals.epis import epis_bn_proposal
from jaxbn.proposals.mutilated import mutilated
from jaxbn.proposals.proposal import Proposal
from jaxbn.results.explanation import Explanation
from jaxbn.results.posterior import Posterior
from jaxbn.results.samples import Samples

moved.keep_old_module_names()

__version__ = "0.2.0"

__all__ = [
    "CPD",
    "AmortizedProposal",
    "Deterministic",
    "DynamicNetwork",
    "Estimate",
    "Evidence",
    "Explanation",
    "FilterResult",
    "FilterState",
    "FromDistribution",
    "Gaussian",
    "HiddenMarkov",
    "Interval",
    "JaxbnError",
    "JaxbnWarning",
    "LinearGaussian",
    "MarkovNetwork",
    "Network",
    "NoisyMax",
    "NoisyOr",
    "Posterior",
    "Proposal",
    "Samples",
    "Softmax",
    "Status",
    "StochasticSIR",
    "StochasticVolatility",
    "SwitchingLinearGaussian",
    "Table",
    "adaptive_rejection_sample",
    "ais_bn_proposal",
    "amortize_proposal",
    "chernoff_error",
    "chernoff_sample_size",
    "draw_binomial",
    "draw_gamma",
    "draw_poisson",
    "epis_bn_proposal",
    "exact_proposal",
    "exact_sample",
    "example",
    "filter_init",
    "filter_step",
    "fit_network",
    "fit_tables",
    "forecast",
    "forward_sample",
    "from_pgmpy",
    "from_pyagrum",
    "hoeffding_error",
    "hoeffding_sample_size",
    "importance_sample",
    "importance_sample_density",
    "iterated_filtering",
    "kalman_filter",
    "kalman_smoother",
    "likelihood_weighting",
    "load",
    "load_cases",
    "load_proposal",
    "mini_bucket_proposal",
    "most_probable",
    "mutilated",
    "pad_series",
    "particle_filter",
    "plot_filter",
    "plot_marginals",
    "plot_network",
    "plot_weights",
    "pmmh",
    "predict",
    "proposal_loss",
    "query",
    "rejection_sample",
    "rejection_sample_density",
    "save",
    "save_proposal",
    "simulate",
    "smooth",
    "switching_filter",
    "to_pgmpy",
    "to_pyagrum",
    "tune_density_proposal",
    "tune_filter_proposal",
    "tune_proposal",
]
