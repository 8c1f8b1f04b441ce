"""``python -m jaxvr``."""

import sys

from jaxvr.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
