"""Run the command line as `python -m tmu_fem`."""

import sys

from tmu_fem.cli import main

sys.exit(main())
