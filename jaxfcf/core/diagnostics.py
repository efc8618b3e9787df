"""`jaxfcf.diagnostics`, under the import path that it was released with."""

import sys

from jaxfcf.checks import diagnostics

sys.modules[__name__] = diagnostics
