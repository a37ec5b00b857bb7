"""The paper's six figures and the numbers behind its claims, on real ranks.

Starts one MPI job for each number of nodes. Experiments that have finished are not repeated.
"""

import sys
from pathlib import Path

from helpers import common, paper_figures

import paper_runs


def main() -> None:
    parser = paper_runs.options(__doc__)
    arguments = parser.parse_args()
    for nodes in sorted({*paper_runs.node_counts(arguments), paper_runs.nodes_compared(arguments)}):
        print(f"running on {nodes} ranks", flush=True)
        if status := common.start(nodes, Path(__file__).with_name("paper_runs.py"), *sys.argv[1:]):
            sys.exit(status)
    paper_figures.draw_all(arguments)


if __name__ == "__main__":
    with common.reporting():
        main()
