"""`python -m shadowprice` is the command line."""

import sys

from shadowprice.cli import main

sys.exit(main())
