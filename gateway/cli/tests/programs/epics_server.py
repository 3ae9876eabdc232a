"""What the wheel installs as `crateway-epics`."""

import runpy
import warnings

# The tests make errors of warnings, but those of softioc and its libraries are not ours to mend.
warnings.simplefilter("default")
runpy.run_module("crateway.epics", run_name="__main__")
