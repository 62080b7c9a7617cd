"""Run the command line as ``python -m gg_mol``."""

from gg_mol.cli import main

if __name__ == "__main__":
    main()
