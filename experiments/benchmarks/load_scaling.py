"""Time and memory to load each format, for munin and for ten copies of it side by side."""

import json
import sys
import tempfile
import warnings

import jaxbn
from experiments import common


def copies(net: jaxbn.Network, count: int) -> jaxbn.Network:
    """Labels become s0, s1, ..., which every format can hold."""
    return jaxbn.Network(
        {
            f"{name}_{copy}": jaxbn.Table(
                table.probs,
                parents=[f"{parent}_{copy}" for parent in table.parents],
                states=[f"s{state}" for state in range(len(table.states))],
            )
            for copy in range(count)
            for name, table in net.cpds.items()
        }
    )


def measure(suffix: str) -> list[object]:
    munin, row = jaxbn.load(common.network_path("munin")), [suffix]
    with tempfile.TemporaryDirectory() as folder:
        for count in (1, 10):
            jaxbn.save(copies(munin, count), path := f"{folder}/net.{suffix}")
            row += common.in_new_process(__file__, path)
    return row


if __name__ == "__main__" and len(sys.argv) > 1:
    before = common.peak_megabytes()
    seconds, _ = common.timed(lambda: jaxbn.load(sys.argv[1]))
    print(json.dumps([seconds, common.peak_megabytes() - before]))
elif __name__ == "__main__":
    warnings.simplefilter("ignore", jaxbn.JaxbnWarning)
    common.print_machine()
    common.print_table(
        ["", "munin, s", "MB", "ten times, s", "MB"],
        map(measure, ("bif", "xmlbif", "net", "xdsl", "uai")),
    )
