"""`python -m propercoadd_cli` is the `propercoadd` command."""

from propercoadd_cli.cli.main import main

if __name__ == "__main__":
    main(prog_name="propercoadd")
