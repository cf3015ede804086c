"""`python -m vinbatch`."""

from vinbatch.cli.main import main

if __name__ == "__main__":
    main()
