"""``python -m gaugeopt FILE``."""

import sys

from gaugeopt.command import main

if __name__ == "__main__":
    sys.exit(main())
