"""`python -m blendz_gmm` is the `gmmz` command."""

from blendz_gmm.cli.main import main

if __name__ == "__main__":
    main()
