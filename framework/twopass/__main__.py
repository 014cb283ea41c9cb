"""`python -m twopass`."""

from twopass.cli import main

if __name__ == "__main__":
    main()
