"""One of two processes, with two devices each: python -m tests.scaling.one_process PORT ID"""

import json
import sys
import warnings

import jax
import numpy as np

NAMES = ("query to a precision", "query of a batch", "importance_sample", "particle_filter")


def figures(result):
    names = ("log_evidence", "log_likelihood", "ess", "status", "mean", "num_samples")
    found = [getattr(result, name) for name in names if hasattr(result, name)]
    if hasattr(result, "marginal"):
        found.append(result.marginal("v1").value)
    elif hasattr(result, "stderr"):
        found.append(result["v1"])
    return [np.asarray(values, float).tolist() for values in found]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    import jaxbn
    from tests.scaling.calls import CALLS, CASE, NET

    key, mesh = jax.random.key(0), jax.make_mesh((4,), ("devices",))
    answers = {name: figures(CALLS[name](key, mesh=mesh)) for name in NAMES}
    timed = jaxbn.query(key, NET, CASE, method="likelihood_weighting", time_limit=0.2, mesh=mesh)
    print("\n" + json.dumps({"answers": answers, "timed": figures(timed)}))
