"""``python -m bayespolicy``."""

import sys

from bayespolicy.cli import main

if __name__ == "__main__":
    sys.exit(main())
