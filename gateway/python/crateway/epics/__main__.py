"""`python -m crateway.epics` is the same as `crateway-epics`."""

import sys

from ._command import main

sys.exit(main())
