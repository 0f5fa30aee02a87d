"""``python -m bayescov``."""

import sys

from bayescov.cli import main

if __name__ == "__main__":
    sys.exit(main())
