"""The `propercoadd` program, which is also `python -m propercoadd_cli`."""

import os

from propercoadd_cli.cli.main import main


def run() -> None:
    # The work has threads of its own; those of the linear algebra library would only compete with them.
    for library in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(library, "1")
    main(prog_name="propercoadd")


if __name__ == "__main__":
    run()
