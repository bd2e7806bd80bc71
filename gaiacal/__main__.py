"""`python -m gaiacal`."""

from gaiacal.cli.main import main

if __name__ == "__main__":
    main()
