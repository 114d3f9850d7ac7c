"""`python -m daskdeconv`."""

from daskdeconv.cli import main

if __name__ == "__main__":
    main()
