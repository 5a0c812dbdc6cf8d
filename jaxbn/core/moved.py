"""Pickles name the modules that their classes were in. These names keep leading to them."""

import sys
import types

_MOVED = {
    "jaxbn.core.buckets": "jaxbn.montecarlo.buckets",
    "jaxbn.core.weights": "jaxbn.montecarlo.weights",
    "jaxbn.sampling.posterior": "jaxbn.results.posterior",
    "jaxbn.sampling.samples": "jaxbn.results.samples",
    "jaxbn.sampling.targets": "jaxbn.results.targets",
    # For a pickled `functools.partial` of a public function, as a job queue stores.
    "jaxbn.core.bounds": "jaxbn.montecarlo.bounds",
    "jaxbn.sampling.ais_bn": "jaxbn.inference.methods.ais_bn",
    "jaxbn.sampling.query": "jaxbn.inference.query",
    "jaxbn.sampling.samplers": "jaxbn.inference.samplers",
}


def keep_old_module_names() -> None:
    """Call it once the present modules are imported."""
    sys.modules["jaxbn.sampling"] = types.ModuleType("jaxbn.sampling")
    sys.modules.update({old: sys.modules[new] for old, new in _MOVED.items()})
