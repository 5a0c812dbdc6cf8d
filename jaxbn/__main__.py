"""`python -m jaxbn`."""

from jaxbn.cli.main import main

if __name__ == "__main__":
    main()
