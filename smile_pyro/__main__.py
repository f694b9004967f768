"""``python -m smile_pyro``."""

from smile_pyro.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
