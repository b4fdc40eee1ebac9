"""Lets `python -m reader` stand in for `mimo-reader`."""

from reader.cli.app import main

if __name__ == "__main__":
    main()
