"""`python -m gpg` is `gpgsim`."""

from gpg.cli import main

if __name__ == "__main__":
    main()
